"""Formats that gasfm recognises but does not read. Each is a pair: what it is, and how to convert it."""

from __future__ import annotations

import re
import zipfile
from pathlib import Path

from gasfm_cli.errors import InputError

NVM = (
    "a VisualSFM model (NVM)",
    "Convert it with kapture (`kapture_import_nvm`, then `kapture_export_colmap`), or save it as Bundler's .out",
)
HLOC = (
    "hloc's features or matches",
    "Pass the database.db that `python -m hloc.reconstruction` writes into its --sfm_dir",
)
OPENMVG = ("an openMVG scene", "Convert it with `openMVG_main_openMVG2Colmap`, and pass the folder that it writes")
MESHROOM = (
    "a Meshroom scene",
    "Convert the result of StructureFromMotion with `aliceVision_exportColmap`, and pass the folder that it writes",
)
OPENSFM = ("OpenSfM's reconstruction", "Pass the tracks.csv beside it, or the result of `opensfm export_colmap`")
SPREADSHEET = ("a spreadsheet", "Save the sheet as CSV")
PICKLE = ("a pickle or a PyTorch file (loading one can run code)", "Save its arrays with numpy.savez")
ARCHIVE = ("an archive of other files", "Unpack it, and pass the folder")

FOREIGN_FILE_PATTERNS = ("*.nvm", "*.h5", "sfm_data.*", "*.sfm", "*.mg", "reconstruction.json")  # sought in a folder

_SIGNATURES = (  # at the start of the file
    (b"NVM_V3", NVM),
    (b"Ogawa", MESHROOM),
    (b"\xd0\xcf\x11\xe0", SPREADSHEET),
    ((b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"), PICKLE),
    ((b"ply\n", b"ply\r"), ("a PLY point cloud or mesh without tracks", "Pass the model that it was made from")),
    (b"PAR1", ("a Parquet table", "Save it as CSV")),
    (b"# Created by Octave", ("Octave's text format", "Save it with `save -v7`")),
)
_JSON_KEYS = (
    (rb'"sfm_data_version"', OPENMVG),
    (rb'"(featuresFolders|matchesFolders|viewId|nodesVersions)"', MESHROOM),
    (rb'"(shots|projection_type)"', OPENSFM),
    (rb'^\s*[\[{]\s*["\[{]', ("JSON of a kind that gasfm does not know", "Write the tracks as CSV: image,track,x,y")),
)
_MAX_MEMBERS_VISITED = 200  # of an HDF5 file


def _in_zip(path: Path) -> tuple[str, str] | None:
    with zipfile.ZipFile(path) as archive:
        members = archive.namelist()
    if "xl/workbook.xml" in members or "content.xml" in members:
        return SPREADSHEET
    if any(member.endswith("data.pkl") for member in members):
        return PICKLE
    return ARCHIVE if members and not any(member.endswith(".npy") for member in members) else None


def _in_hdf5(path: Path) -> tuple[str, str] | None:
    """hloc keeps a group for each image or pair, within the folders of its name."""
    import h5py

    seen: list[str] = []

    def is_hlocs(name: str) -> bool | None:
        seen.append(name)
        if name.endswith(("/keypoints", "/matches0", "/global_descriptor")):
            return True
        return False if len(seen) >= _MAX_MEMBERS_VISITED else None  # None continues the visit

    with h5py.File(path, "r", locking=False) as file:
        return HLOC if file.visit(is_hlocs) else None


def _identify(path: Path, head: bytes) -> tuple[str, str] | None:
    if head.startswith(b"PK\3\4"):
        return _in_zip(path)
    if head.startswith(b"\x89HDF"):
        return _in_hdf5(path)
    if path.name.startswith("sfm_data") and path.suffix in (".bin", ".xml"):
        return OPENMVG
    head = head.removeprefix(b"\xef\xbb\xbf")
    if head.lstrip().startswith((b"{", b"[")) and path.suffix.lower() != ".csv" and b'"transform_matrix"' not in head:
        return next((found for pattern, found in _JSON_KEYS if re.search(pattern, head)), None)
    return next((found for marks, found in _SIGNATURES if head.startswith(marks)), None)


def refuse_foreign(path: Path, head: bytes) -> None:
    """Raises InputError if the file, which starts with `head`, is in one of these formats."""
    if found := _identify(path, head):
        what, remedy = found
        raise InputError(f"{path}: is {what}, which gasfm does not read. {remedy}.")
