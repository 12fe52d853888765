"""Write findings.md from the kinds of finding that the code declares: python docs/make_findings.py"""

import importlib
import string
from pathlib import Path

import gasfm_cli
from gasfm_cli.scene import FindingKind, Severity

PAGE = Path(__file__).with_name("findings.md")
INTRO = """\
# Findings

A finding is something that a run noticed. `report.json` lists them under `findings`, each with a `code`, a `severity`,
the image ids of the `views` concerned, the `figures` behind it, and a `message` for people. Codes are stable, so a
script can rely on them. Messages may be reworded. A word in *italics* below is the name of a figure.

`docs/make_findings.py` writes this page from the code.
"""
SECTIONS = {
    Severity.ERROR: ("Errors", "No model is written, and the exit status is 1."),
    Severity.DOUBT: (
        "Doubts",
        "The model is written, but there is evidence that it is wrong. The status is `doubtful`.",
    ),
    Severity.LEFT_OUT: (
        "Views left out",
        "These views are not in the main model. An error's code also appears with this severity, where it concerns "
        "only a separate set of views.",
    ),
    Severity.WARNING: ("Warnings", "The model may be less complete or less exact than it could be."),
    Severity.NOTE: ("Notes", "Something was assumed, changed or passed over."),
}


def all_kinds() -> list[FindingKind]:
    """Those of every `findings.py` in the package."""
    package = Path(gasfm_cli.__file__).parent
    names = (".".join(path.relative_to(package.parent).with_suffix("").parts) for path in package.rglob("findings.py"))
    values = (value for name in names for value in vars(importlib.import_module(name)).values())
    return sorted({value for value in values if isinstance(value, FindingKind)}, key=lambda kind: kind.code)


def _cell(template: str) -> str:
    """With each figure's name in its place."""
    text = ""
    for literal, name, spec, _ in string.Formatter().parse(template):
        plural = f" {spec.split('/')[1]}" if spec and "/" in spec else ""
        text += literal + (f"*{name}*{plural}" if name else "")
    return text.replace("|", "\\|")


def page() -> str:
    text = INTRO
    for severity, (title, meaning) in SECTIONS.items():
        text += f"\n## {title}\n\nSeverity `{severity}`. {meaning}\n\n| code | cause | remedy |\n|---|---|---|\n"
        for kind in all_kinds():
            if kind.severity is severity:
                text += f"| `{kind.code}` | {_cell(kind.cause)} | {_cell(kind.remedy)} |\n"
    return text


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
