import shutil
from pathlib import Path

import numpy as np
import pytest

from gasfm_cli import read_tracks
from tests.photos import save

RELEASES = ("14a9b6b", "f8815de")


def copy_of(release, tmp_path):
    return shutil.copytree(Path(__file__).parent / release, tmp_path / "stored")


@pytest.fixture(params=RELEASES)
def stored(request, tmp_path):
    """A copy of the files that each release wrote."""
    return copy_of(request.param, tmp_path)


@pytest.fixture
def f8815de(tmp_path, monkeypatch):
    """A copy of the files of the first release that took photos, as the working directory."""
    folder = copy_of("f8815de", tmp_path)
    monkeypatch.chdir(folder)
    return folder


@pytest.fixture
def rig_file(f8815de):
    """A rig of one camera that took every image."""
    path = f8815de / "rig.json"
    path.write_text('[{"cameras": [{"image_prefix": "", "ref_sensor": true}]}]')
    return path


@pytest.fixture
def masks(f8815de):
    """A folder of masks that hides the left half of 0.jpg."""
    mask = np.full((168, 224), 255, np.uint8)
    mask[:, :112] = 0
    return save(mask, f8815de / "masks/0.jpg.png").parent


@pytest.fixture
def latin_table(f8815de):
    """The stored tracks as a table in cp1252, with images named é0.jpg, é1.jpg and so on."""
    tracks = read_tracks("tracks.npz")
    rows = zip(tracks.view, tracks.track, tracks.xy, strict=True)
    lines = ["image,track,x,y", *(f"é{view}.jpg,{track},{x},{y}" for view, track, (x, y) in rows)]
    path = f8815de / "table.csv"
    path.write_text("\n".join(lines), encoding="cp1252")
    return path


@pytest.fixture
def tiny_config(f8815de):
    path = f8815de / "tiny.toml"
    path.write_text("validation_samples = 2\n[network]\nnum_layers = 1\nobs_width = 8\n")
    return path
