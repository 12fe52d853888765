"""The value of --markers. It imports nothing heavy, so that a mistake in it shows at once."""

from __future__ import annotations

from dataclasses import dataclass

from gasfm_cli.errors import InputError

EXAMPLE = "6X6_250:0.035"
MIN_SIDE_M = 1e-4
MAX_SIDE_M = 5.0  # a larger number is meant as centimetres or millimetres
OTHER_DICTIONARIES = (
    "ARUCO_ORIGINAL",
    "ARUCO_MIP_36H12",
    "APRILTAG_16H5",
    "APRILTAG_25H9",
    "APRILTAG_36H10",
    "APRILTAG_36H11",
)
DICTIONARIES = (*(f"{n}X{n}_{size}" for n in (4, 5, 6, 7) for size in (50, 100, 250, 1000)), *OTHER_DICTIONARIES)


@dataclass(frozen=True)
class MarkerSpec:
    dictionary: str  # OpenCV's name, without DICT_
    side_m: float  # of the black square

    @classmethod
    def parse(cls, text: str) -> MarkerSpec:
        name, _, side = text.partition(":")
        dictionary = name.strip().upper().removeprefix("DICT_")
        if dictionary not in DICTIONARIES:
            raise InputError(
                f"--markers {text}: unknown dictionary. Write DICT:SIDE, as in {EXAMPLE}. DICT is 4X4, 5X5, 6X6 or "
                f"7X7 with _50, _100, _250 or _1000, or one of {', '.join(OTHER_DICTIONARIES)}."
            )
        try:
            side_m = float(side)
        except ValueError:
            side_m = 0.0
        if not MIN_SIDE_M <= side_m <= MAX_SIDE_M:
            raise InputError(
                f"--markers {text}: needs the black square's side in metres, from {MIN_SIDE_M:g} to {MAX_SIDE_M:g}. "
                f"For 35 mm, write {dictionary}:0.035."
            )
        return cls(dictionary, side_m)
