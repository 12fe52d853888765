"""The subtitles (`.SRT`) in which a DJI drone records its position beside a clip."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io.survey.rows import read_survey_text
from gasfm_cli.scene.survey import Triple

MAX_FIX_INTERVAL_S = 1.0  # of a receiver: a fix that repeats for longer means that the drone hovers
MAX_GAP_S = 2.0  # from a frame to the nearest fix
MAX_CUE_LENGTH = 2000
_NUMBER = r"([+-]?\d{1,9}(?:\.\d{1,20})?)"
_START = re.compile(r"^[ \t]*(\d{1,3}):(\d\d):(\d\d)[,.](\d{1,3})[ \t]*-->", re.MULTILINE | re.ASCII)
_TUPLE = re.compile(rf"\b(?:GPS|RTK) ?\( ?{_NUMBER} ?, ?{_NUMBER} ?(?:, ?{_NUMBER} ?(M?))?", re.IGNORECASE | re.ASCII)
# The best first. The third number of GPS(...) may count satellites, so it is never taken as a height.
_HEIGHTS = ("abs_alt", "altitude", "rel_alt", "barometer", "hb", "h")


@dataclass(frozen=True, eq=False)
class FlightLog:
    times_s: np.ndarray  # (num_fixes,) rising, from the clip's start
    fixes: np.ndarray  # (num_fixes, 3) latitude, longitude and height; an unknown height is NaN

    def positions_at(self, times_s: np.ndarray) -> list[Triple | None]:
        """Between the fixes on both sides. The cues repeat a fix until the receiver has the next."""
        is_fresh = np.append(True, np.diff(self.fixes[:, :2], axis=0).any(axis=1))
        next_fresh_s = np.append(self.times_s[is_fresh][1:], np.inf)[np.cumsum(is_fresh) - 1]
        keep = is_fresh | (next_fresh_s - self.times_s >= MAX_FIX_INTERVAL_S)
        latitude = np.interp(times_s, self.times_s[keep], self.fixes[keep, 0])
        longitude = np.interp(times_s, self.times_s[keep], np.unwrap(self.fixes[keep, 1], period=360))
        height = np.interp(times_s, self.times_s, self.fixes[:, 2])
        places = zip(latitude.tolist(), ((longitude + 180) % 360 - 180).tolist(), height.tolist(), strict=True)
        gaps_s = [np.abs(self.times_s - time_s).min() for time_s in times_s]
        return [place if gap_s <= MAX_GAP_S else None for place, gap_s in zip(places, gaps_s, strict=True)]


def _field(cue: str, name: str) -> float:
    found = re.search(rf"(?<![\w.]){name}(?: ?: ?| ){_NUMBER}", cue, re.IGNORECASE | re.ASCII)
    return float(found[1]) if found else math.nan


def _fix(cue: str) -> Triple:
    latitude, longitude = _field(cue, "latitude"), _field(cue, "longt?itude")
    if math.isnan(latitude) and (found := _TUPLE.search(cue)):
        longitude, latitude = float(found[1]), float(found[2])
        if found[4]:  # the Matrice 300 writes a unit after the third number, and the latitude first
            latitude, longitude = longitude, latitude
    heights = (_field(cue, name) for name in _HEIGHTS)
    return latitude, longitude, next((height for height in heights if not math.isnan(height)), math.nan)


def find_flight_log(clip: Path) -> Path | None:
    return next((path for suffix in (".SRT", ".srt", ".Srt") if (path := clip.with_suffix(suffix)).is_file()), None)


def read_flight_log(path: Path) -> FlightLog | None:
    """None if the subtitles hold no position, as those of a film or of a flight indoors."""
    text = read_survey_text(path)
    starts = list(_START.finditer(text))
    fixes: dict[float, Triple] = {}
    for start, end in zip(starts, [*(own.start() for own in starts[1:]), len(text)], strict=False):
        latitude, longitude, height = _fix(text[start.end() : min(end, start.end() + MAX_CUE_LENGTH)])
        if math.isnan(latitude + longitude) or latitude == longitude == 0:  # a receiver without a fix writes zeros
            continue
        if abs(latitude) > 90 or abs(longitude) > 180:
            line = text.count("\n", 0, start.start()) + 1
            raise InputError(
                f"{path}: line {line}: the position is out of range. Latitude and longitude may be swapped."
            )
        time_s = 3600 * int(start[1]) + 60 * int(start[2]) + float(f"{start[3]}.{start[4]}")
        fixes.setdefault(time_s, (latitude, longitude, height))
    times_s = sorted(fixes)
    return FlightLog(np.array(times_s), np.array([fixes[time_s] for time_s in times_s])) if fixes else None
