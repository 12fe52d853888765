"""Track tables (CSV, TSV) with the columns image, track, x and y, as people and spreadsheets save them.

Where several columns could serve, a finding says which did. Where neither their names nor their values decide, the
table is refused.
"""

from __future__ import annotations

import unicodedata
from dataclasses import replace
from functools import reduce
from itertools import combinations, pairwise
from pathlib import Path

import numpy as np

from gasfm_cli.errors import InputError
from gasfm_cli.io import findings
from gasfm_cli.io.base.assemble import assemble, with_findings
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.io.base.limits import MAX_PIXEL, check_size, no_observations
from gasfm_cli.io.base.text import as_number, checked_name
from gasfm_cli.io.tables import header as names
from gasfm_cli.io.tables.cells import Labels, as_size
from gasfm_cli.io.tables.header import Header, PositionColumns, position_columns
from gasfm_cli.io.tables.rows import UNSEEN, Rows, read_rows
from gasfm_cli.scene import Tracks

NO_TRACK = {"-1", str(2**32 - 1), str(2**64 - 1), *UNSEEN} - {""}  # -1 is also written as an unsigned number
FLAGS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
MAX_IMAGE_COLUMNS = 8
MIN_SHARE_INSIDE = 0.5  # of the points, for `width` and `height` to be the image's and not a patch's


def _unique_places(path: Path, header: Header, wanted: tuple[str, ...]) -> list[int]:
    places, keys = header.places(wanted), header.keys
    for place, following in pairwise(places):
        if keys[place] == keys[following]:
            raise InputError(f"{path}: line {header.line}: two columns are named '{keys[place]}'. Rename one.")
    return places


def _check_filled(path: Path, rows: Rows, column: Labels) -> None:
    if "" in column.values:
        line = rows.line_of(column, column.values.index(""))
        raise InputError(f"{path}: line {line}: the image or the track is empty. Fill it in, or remove the row.")


def _tracked_rows(path: Path, header: Header, rows: Rows, places: list[int]) -> Rows:
    """Without the rows that belong to no track. Of equally good columns, `places`, all must mean the same."""
    first = rows.labels[places[0]]
    for place in places[1:]:
        if not (first.determines(rows.labels[place]) and rows.labels[place].determines(first)):
            raise InputError(
                f"{path}: line {header.line}: the columns {header.quoted([places[0], place])} give different tracks. "
                "Remove or rename the wrong one."
            )
    _check_filled(path, rows, first)
    has_track = np.array([value.lower() not in NO_TRACK for value in first.values], bool)
    return rows if has_track.all() else rows.select(has_track[first.idx])


def _image_columns(path: Path, header: Header, rows: Rows, places: list[int], track: Labels) -> list[int]:
    """The fewest of the columns, and the best, that tell the images apart as well as all of them together do."""
    keys, labels = header.keys, rows.labels
    generic = next((place for place in places if keys[place] == "name"), None)
    others = [place for place in places if place != generic]
    if generic is not None and others:
        rest = reduce(Labels.joined, (labels[place] for place in others))
        if track.determines(labels[generic]):  # the names of points
            places = others
        elif (
            not rest.determines(labels[generic])
            and rest.num_pairs(track) == len(track.idx)
            and any(keys[place] not in names.CAMERA for place in others)
        ):
            raise InputError(
                f"{path}: line {header.line}: the image may be named by the column {header.quoted([generic])}, "
                f"or by {header.quoted(others)}. Remove or rename the wrong column."
            )
    for count in range(1, len(places)):
        for chosen in combinations(places, count):
            image = reduce(Labels.joined, (labels[place] for place in chosen))
            if all(image.determines(labels[place]) for place in places if place not in chosen):
                return list(chosen)
    return places


def _is_seen(path: Path, header: Header, rows: Rows, places: list[int]) -> np.ndarray:
    seen = np.ones(len(rows.lines), bool)
    for place in places:
        column = rows.labels[place]
        levels = np.array([FLAGS.get(value.lower(), as_number(value)) for value in column.values])
        is_flag = (levels >= 0) & (levels <= 1)
        if not is_flag.all():
            wrong = int(np.argmin(is_flag))
            line, value = rows.line_of(column, wrong), column.values[wrong][:40]
            raise InputError(
                f"{path}: line {line}: the column {header.quoted([place])} has the value {value!r}. "
                "Use true and false, or numbers from 0 to 1."
            )
        seen &= (levels[column.idx] > 0.5) == (header.keys[place] in names.VISIBLE)
    return seen


def _image_sizes(rows: Rows, places: list[int], image: Labels, seen: np.ndarray) -> np.ndarray | None:
    """(num_views, 2), or None if the columns are not the sizes of the images, but of boxes, say."""
    sizes = np.empty((len(image.values), 2))
    for axis, column in enumerate(rows.labels[place] for place in places):
        if not image.determines(column):
            return None
        sizes[image.idx, axis] = np.array([as_size(value) for value in column.values])[column.idx]
    if not ((sizes >= 1) & (sizes <= MAX_PIXEL) & (sizes == np.round(sizes))).all():
        return None
    inside = (rows.xy <= sizes[image.idx]).all(axis=1)
    return sizes.astype(np.int64) if inside[seen].mean() >= MIN_SHARE_INSIDE else None


def _with_cameras(tracks: Tracks, image: Labels, camera: Labels | None, sizes: np.ndarray | None) -> Tracks:
    """A guess for each camera that the table names, and for each size of image."""
    kinds = np.tile([0, tracks.cameras[0].width, tracks.cameras[0].height], (tracks.num_views, 1))
    if camera is not None:
        kinds[image.idx, 0] = camera.idx
    if sizes is not None:
        kinds[:, 1:] = sizes
    distinct, camera_idx = np.unique(kinds, axis=0, return_inverse=True)
    cameras = tuple(guessed_camera(i + 1, width, height) for i, (_, width, height) in enumerate(distinct.tolist()))
    return replace(tracks, cameras=cameras, camera_idx=camera_idx.ravel())


def _check_not_3d(path: Path, header: Header, position: PositionColumns, tracks: Tracks) -> None:
    """A pair with a z beside it may be pixels and their depth. A point in space is the same in every image."""
    same_track = np.diff(tracks.track) == 0
    if position.has_z and not np.diff(tracks.xy, axis=0)[same_track].any():
        raise InputError(
            f"{path}: the columns {header.quoted((position.x, position.y))} hold 3D coordinates: they are the same in "
            "every image. Add each observation's pixel position, in columns named u and v."
        )


def _similar_names(image_names: list[str]) -> tuple[str, str] | None:
    """Two names that differ only in letter case, in the width of letters, or by a full stop."""
    seen: dict[str, str] = {}
    for name in image_names:
        first = seen.setdefault(unicodedata.normalize("NFKC", name).casefold().replace("./", "/").rstrip("."), name)
        if first != name:
            return first, name
    return None


def read_table(path: Path, text: str, header: Header) -> Tracks:
    position, had_other_positions = position_columns(path, header)
    camera_places = _unique_places(path, header, names.CAMERA)[:1]
    named_places = _unique_places(path, header, names.IMAGE) or _unique_places(path, header, names.TIME)[:1]
    image_places = named_places[:MAX_IMAGE_COLUMNS] + camera_places
    track_groups = [places for group in names.TRACK if (places := header.places(group))]
    track_places = track_groups[0]
    flag_places = header.places((*names.VISIBLE, *names.OCCLUDED))
    size_places = next((places for pair in names.SIZES if len(places := header.places(pair)) == 2), [])

    rows = read_rows(path, text, header, position, image_places, [*track_places, *flag_places, *size_places])
    rows = _tracked_rows(path, header, rows, track_places)
    seen = _is_seen(path, header, rows, flag_places)
    if not seen.any():
        raise no_observations(path)
    track = rows.labels[track_places[0]]
    chosen = _image_columns(path, header, rows, image_places, track)
    chosen.sort(key=lambda place: place not in camera_places)  # `left/7`, as COLMAP names the images of a rig
    for column in (rows.labels[place] for place in chosen):
        check_size(path, len(column.values))
        _check_filled(path, rows, column)
        for i, name in enumerate(column.values):
            if not name.isprintable():
                checked_name(path, rows.line_of(column, i), name)
    image = reduce(Labels.joined, (rows.labels[place] for place in chosen))
    tracks = assemble(
        path, image.idx[seen], track.idx[seen], rows.xy[seen], len(image.values), len(track.values), image.values
    )
    _check_not_3d(path, header, position, tracks)

    sizes = _image_sizes(rows, size_places, image, seen) if size_places else None
    camera = rows.labels[camera_places[0]] if camera_places and named_places else None  # alone, it is just the image
    tracks = _with_cameras(tracks, image, camera, sizes)

    found = []
    if had_other_positions or len(image_places) > 1 or sum(map(len, track_groups)) > 1:
        found.append(
            findings.COLUMNS_CHOSEN(
                image_columns=header.titles(chosen),
                track_column=header.titles(track_places)[0],
                pixel_columns=header.titles((position.x, position.y)),
            )
        )
    if similar := _similar_names(image.values):
        first, second = similar
        image_ids = [tracks.image_ids[image.values.index(name)] for name in similar]
        found.append(findings.SIMILAR_IMAGE_NAMES(views=image_ids, first=first, second=second))
    if size_places and sizes is None:
        width_column, height_column = header.titles(size_places)
        found.append(findings.SIZE_COLUMNS_IGNORED(width_column=width_column, height_column=height_column))
    if not seen.all():
        found.append(findings.ROWS_NOT_VISIBLE(count=(~seen).sum(), columns=header.titles(flag_places)))
    if rows.num_skipped:
        found.append(findings.ROWS_SKIPPED(count=rows.num_skipped))
    return with_findings(tracks, *found)
