"""The frame of an HTML page, and its tables and plots. Every function that takes plain text escapes it."""

from __future__ import annotations

from collections.abc import Sequence
from html import escape
from pathlib import Path

import plotly.graph_objects as go
from plotly.offline import get_plotlyjs

from gasfm_cli.io.base.atomic import write_file

MAX_OPEN_ROWS = 30  # about a screen; a longer table is folded away
PAGE_VERSION = 2
MAX_NAMES = 12  # a few lines on a phone; the rest of a list is folded away
SCENE_HEIGHT = "min(520px, 80vw)"  # of a figure that sets none; a 3D view taller than wide loses its sides
_STYLE = """
body { font: 15px system-ui, sans-serif; color: #212529; max-width: 1280px; margin: 1.2rem auto; padding: 0 1rem }
h1 { font-size: 1.35rem } h2 { font-size: 1rem; margin: .8rem 0 .3rem } p { margin: .4rem 0 }
h1, p, dd, li, figcaption, .names { overflow-wrap: anywhere }
main { display: grid; grid-template-columns: repeat(6, minmax(0, 1fr)); gap: .3rem 1.5rem }
.third { grid-column: span 2 } .half { grid-column: span 3 }
.two-thirds { grid-column: span 4 } .full { grid-column: span 6 }
table { font-size: 13px; border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums }
th, td { padding: .35rem .5rem; border-bottom: 1px solid #dee2e6; text-align: right }
th:first-child, td:first-child { text-align: left; overflow-wrap: anywhere; min-width: 7rem }
.scroll { overflow-x: auto } ul { margin: .4rem 0; padding-left: 1.2rem } summary { cursor: pointer; color: #1864ab }
.aside, figcaption { font-size: 13px; color: #495057 }
.verdict { padding: .5rem 1rem; border-left: 6px solid var(--ink); background: var(--paper) }
.verdict h2 { font-size: 1.25rem; margin: .3rem 0; color: var(--ink) }
.ok { --ink: #237032; --paper: #ebfbee } .partial { --ink: #8a5a00; --paper: #fff9db }
.doubtful { --ink: #c92a2a; --paper: #fff5f5 }
dl { display: grid; grid-template-columns: 6.5rem minmax(0, 1fr); gap: .25rem 1rem; margin: .6rem 0 }
dl { padding-top: .6rem; border-top: 1px solid #ced4da } dt { font-weight: 600 } dd { margin: 0 }
.panels { display: grid; grid-template-columns: repeat(auto-fill, minmax(280px, 1fr)); gap: 1rem 1.5rem }
figure { margin: 0 } figure svg { width: 100%; max-height: 460px; font-size: 14px } .panels { margin: .5rem 0 }
@media (max-width: 800px) { main, dl { display: block } dd { margin-bottom: .3rem } }
@media (min-width: 801px) { figure:only-child { grid-column: span 2 } figure:only-child svg { font-size: 10px } }
"""
THIRD, HALF, TWO_THIRDS, FULL = "third", "half", "two-thirds", "full"  # of the page's width


def section(heading: str, html: str, width: str = FULL) -> str:
    return f'<section class="{width}"><h2>{escape(heading)}</h2>{html}</section>'


def table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    def line(tag: str, cells: Sequence[str]) -> str:
        return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"

    head = line("th", header) if header else ""
    return f'<div class="scroll"><table>{head}{"".join(line("td", row) for row in rows)}</table></div>'


def aside(text: str) -> str:
    return f'<p class="aside">{escape(text)}</p>'


def bullets(texts: Sequence[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>" if texts else ""


def folded(label: str, html: str) -> str:
    return f"<details><summary>{escape(label)}</summary>{html}</details>"


def name_list(names: Sequence[str]) -> str:
    first, rest = names[:MAX_NAMES], names[MAX_NAMES:]
    more = folded(f"and {len(rest):,} more", escape(", ".join(rest))) if rest else ""
    return f'<div class="names">{escape(", ".join(first))}{more}</div>'


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def plot(figure: go.Figure) -> str:
    config = {"displayModeBar": False}
    return str(figure.to_html(full_html=False, include_plotlyjs=False, config=config, default_height=SCENE_HEIGHT))


def write_page(path: Path, title: str, sections: Sequence[str]) -> None:
    body = "".join(sections)
    script = f"<script>{get_plotlyjs()}</script>" if 'class="plotly-graph-div"' in body else ""
    page = (
        '<!doctype html><html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width">'
        f'<meta name="gasfm-page-version" content="{PAGE_VERSION}"><title>{escape(title)}</title>'
        f"<style>{_STYLE}</style>{script}</head><body><h1>{escape(title)}</h1><main>{body}</main></body></html>"
    )
    write_file(path, page.encode(errors="backslashreplace"))
