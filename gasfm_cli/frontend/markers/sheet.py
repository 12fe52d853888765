"""Pages of markers to print, as a PDF. They are drawn as shapes, so their size depends on no resolution."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.frontend.markers.dictionaries import cells_per_side, dictionary_named
from gasfm_cli.frontend.markers.spec import MarkerSpec

POINTS_PER_MM = 72 / 25.4
MARGIN_MM = 10.0  # which printers cannot reach
FOOTER_MM = 14.0
RULER_MM = 100
MIN_GAP_MM = 10.0
GAP_CELLS = 3  # so that a marker that is cut out keeps a white border of over one cell
TEXT_MM = 2.6


@dataclass(frozen=True)
class Sheet:
    pdf: bytes
    ids: range


def _text(x_mm: float, y_mm: float, text: str) -> str:
    return f"BT /F1 {TEXT_MM} Tf {x_mm:.4f} {y_mm:.4f} Td ({text}) Tj ET"


def _marker(cells: np.ndarray, left_mm: float, top_mm: float, side_mm: float) -> Iterator[str]:
    """All black cells are filled as one path, which leaves no seams between them."""
    cell_mm = side_mm / len(cells)
    for row, column in np.argwhere(cells == 0).tolist():
        yield f"{left_mm + column * cell_mm:.4f} {top_mm - (row + 1) * cell_mm:.4f} {cell_mm:.4f} {cell_mm:.4f} re"
    yield "f"


def _footer(spec: MarkerSpec) -> Iterator[str]:
    """A ruler, by which to check the printer."""
    base_mm = MARGIN_MM + 5
    yield f"0.2 w {MARGIN_MM} {base_mm} m {MARGIN_MM + RULER_MM} {base_mm} l S"
    for tick_mm in range(0, RULER_MM + 1, 10):
        yield f"{MARGIN_MM + tick_mm} {base_mm} m {MARGIN_MM + tick_mm} {base_mm + 2} l S"
    advice = f"Print at 100%, and check that the ruler is {RULER_MM} mm long. Use each marker once."
    yield _text(MARGIN_MM, MARGIN_MM, f"{advice} gasfm reconstruct --markers {spec.dictionary}:{spec.side_m:g}")


def _pdf(pages: Sequence[str], paper_mm: tuple[float, float]) -> bytes:
    """Each of the `pages` is drawing commands in millimetres from the lower left corner."""
    box = " ".join(f"{side_mm * POINTS_PER_MM:.4f}" for side_mm in paper_mm)
    page_numbers = range(4, 4 + 2 * len(pages), 2)  # each page's object is followed by its content
    objects = [
        "<< /Type /Catalog /Pages 2 0 R /ViewerPreferences << /PrintScaling /None >> >>",
        f"<< /Type /Pages /Count {len(pages)} /Kids [{' '.join(f'{number} 0 R' for number in page_numbers)}] >>",
        "<< /Type /Font /Subtype /Type1 /BaseFont /Helvetica >>",
    ]
    for number, commands in zip(page_numbers, pages, strict=True):
        content = f"{POINTS_PER_MM:.8f} 0 0 {POINTS_PER_MM:.8f} 0 0 cm\n{commands}"
        objects.append(
            f"<< /Type /Page /Parent 2 0 R /MediaBox [0 0 {box}] /Resources << /Font << /F1 3 0 R >> >> "
            f"/Contents {number + 1} 0 R >>"
        )
        objects.append(f"<< /Length {len(content)} >>\nstream\n{content}\nendstream")
    body = "%PDF-1.6\n"
    table = f"xref\n0 {len(objects) + 1}\n0000000000 65535 f \n"
    for number, source in enumerate(objects, 1):
        table += f"{len(body):010d} 00000 n \n"
        body += f"{number} 0 obj\n{source}\nendobj\n"
    trailer = f"trailer\n<< /Size {len(objects) + 1} /Root 1 0 R >>\nstartxref\n{len(body)}\n%%EOF\n"
    return (body + table + trailer).encode("ascii")


def _starts(room_mm: float, side_mm: float, gap_mm: float) -> np.ndarray:
    """Of as many markers as fit in a row, centred."""
    count = int((room_mm + gap_mm) // (side_mm + gap_mm))
    spare_mm = room_mm + gap_mm - count * (side_mm + gap_mm)
    return spare_mm / 2 + (side_mm + gap_mm) * np.arange(count)


def make_sheet(spec: MarkerSpec, paper_mm: tuple[float, float], num_pages: int) -> Sheet:
    """The ids count from 0. There are fewer pages if the dictionary runs out of ids."""
    dictionary = dictionary_named(spec.dictionary)
    num_cells = cells_per_side(dictionary)
    side_mm = 1000 * spec.side_m
    gap_mm = max(GAP_CELLS * side_mm / num_cells, MIN_GAP_MM)
    edge_mm = max(MARGIN_MM, side_mm / num_cells)
    width_mm, height_mm = paper_mm
    lefts_mm = edge_mm + _starts(width_mm - 2 * edge_mm, side_mm, gap_mm)
    tops_mm = height_mm - edge_mm - _starts(height_mm - 2 * edge_mm - MARGIN_MM - FOOTER_MM, side_mm, gap_mm)
    places = [(left_mm, top_mm) for top_mm in tops_mm for left_mm in lefts_mm]
    if not places:
        largest_m = int(width_mm * num_cells / (num_cells + 2)) / 1000
        raise InputError(
            f"A marker of {spec.side_m:g} m and its white border do not fit on this paper. "
            f"Give a side of at most {largest_m:g}, or a larger --paper."
        )
    ids = range(min(num_pages * len(places), len(dictionary.bytesList)))
    pages = []
    for first in ids[:: len(places)]:
        commands = list(_footer(spec))
        for marker_id, (left_mm, top_mm) in zip(ids[first:], places, strict=False):
            commands += _marker(dictionary.generateImageMarker(marker_id, num_cells), left_mm, top_mm, side_mm)
            label_mm = top_mm - side_mm - side_mm / num_cells - TEXT_MM
            commands += ["0.5 g", _text(left_mm, label_mm, str(marker_id)), "0 g"]
        pages.append("\n".join(commands))
    return Sheet(_pdf(pages, paper_mm), ids)
