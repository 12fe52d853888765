"""Formats that gasfm recognises but does not read."""

import pickle
import zipfile

import h5py
import numpy as np
import pytest

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.detect import read_reference


def write_hloc(path, dataset):
    with h5py.File(path, "w") as file:
        file[dataset] = np.zeros((3, 2))


def write_zip(path, member):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr(member, "")


FOREIGN = {
    "model.nvm": (b"NVM_V3\n\n0\n", "NVM.*kapture_import_nvm"),
    "features.h5": (lambda path: write_hloc(path, "db/a.jpg/keypoints"), r"hloc.*database\.db"),
    "matches.h5": (lambda path: write_hloc(path, "a.jpg/b.jpg/matches0"), r"hloc.*database\.db"),
    "sfm_data.json": (b'{\n "sfm_data_version": "0.3", "views": []}', "openMVG.*openMVG2Colmap"),
    "sfm_data.bin": (b"\1\3\0\0\0\0\0\0\0000.3", "openMVG.*openMVG2Colmap"),
    "cameras.sfm": (b'{"version": ["1", "2", "3"], "views": [{"viewId": "7"}]}', "Meshroom.*exportColmap"),
    "sfm.abc": (b"Ogawa\xff\0\1", "Meshroom.*exportColmap"),
    "reconstruction.json": (b'[{"cameras": {}, "shots": {}}]', r"OpenSfM.*tracks\.csv"),
    "tracks.xlsx": (lambda path: write_zip(path, "xl/workbook.xml"), "spreadsheet.*CSV"),
    "tracks.pt": (lambda path: write_zip(path, "tracks/data.pkl"), r"PyTorch.*numpy\.savez"),
    "tracks.pkl": (pickle.dumps([1]), r"pickle.*numpy\.savez"),
    "model.zip": (lambda path: write_zip(path, "sparse/images.bin"), "Unpack it"),
    "octave.mat": (b"# Created by Octave 9\n", "save -v7"),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_known_formats_are_named_with_the_way_to_convert_them(tmp_path, name):
    content, message = FOREIGN[name]
    content(tmp_path / name) if callable(content) else (tmp_path / name).write_bytes(content)
    for read in (read_tracks, read_reference):
        with pytest.raises(InputError, match=message) as refusal:
            read(tmp_path / name)
        assert "damaged" not in str(refusal.value)


def test_a_folder_with_a_known_format_names_it(tmp_path):
    (tmp_path / "model.nvm").write_bytes(FOREIGN["model.nvm"][0])
    with pytest.raises(InputError, match="VisualSFM"):
        read_tracks(tmp_path)
