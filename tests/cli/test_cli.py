import os
import subprocess
import sys
from typing import get_args

import pytest

from gasfm_cli import __version__
from gasfm_cli.cli.generate import Kind
from gasfm_cli.training.layouts import LAYOUTS
from tests.scenes import write_database


def python(code):
    return subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout


def test_convert_says_what_a_track_file_does_not_keep(cli, scene, track_file, tmp_path):
    database = write_database(tmp_path / "database.db", scene.tracks)
    assert "does not keep matched pairs" in cli("convert", database, "--out", tmp_path / "a.npz")[1]
    assert "does not keep" not in cli("convert", track_file, "--out", tmp_path / "b.npz")[1]


def test_help_and_version_import_nothing_heavy():
    printed = python(
        "import sys; from gasfm_cli.cli.main import run\n"
        "for words in ('--version', '--help', 'reconstruct --help', 'train --help'): assert run(words.split()) == 0\n"
        "print({'torch', 'numpy', 'numba', 'pycolmap'} & set(sys.modules))"
    )
    assert printed.startswith(f"gasfm {__version__}")
    assert printed.endswith("set()\n")


def test_default_run_on_the_cpu_needs_no_torch_and_can_still_compress(track_file, tmp_path):
    printed = python(
        f"import sys, gasfm_cli; gasfm_cli.reconstruct({str(track_file)!r}, {str(tmp_path / 'out')!r}, device='cpu')\n"
        "import zlib; print('torch' in sys.modules, len(zlib.decompress(zlib.compress(bytes(9999)))))"
    )
    assert printed == "False 9999\n"


def test_a_later_run_on_tracks_imports_no_library_that_it_does_not_use(track_file, tmp_path):
    unused = {"numba", "scipy.sparse", "scipy.spatial", "scipy.linalg", "cv2", "PIL", "av", "h5py", "plotly", "rich"}
    arguments = ["reconstruct", str(track_file), "--out", str(tmp_path / "out"), "--overwrite", "--device", "cpu"]
    program = f"import sys; from gasfm_cli.cli.main import run; print(run({arguments}), {unused} & set(sys.modules))"
    python(program)  # compiles what is not in the cache
    assert python(program).splitlines()[-1] == "0 set()"


def test_info_counts(cli, scene, track_file):
    status, printed = cli("info", track_file)
    assert status == 0
    assert all(text in printed for text in (f"{scene.tracks.num_obs:,}", "1 PINHOLE", "known"))


def test_generate_offers_every_kind():
    assert set(get_args(Kind)) == set(LAYOUTS)


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        ("reconstruct nowhere.npz --out o", "no such file"),
        ("reconstruct tracks.npz --out o --fixed-intrinsics --refine-intrinsics", "exclude"),
        ("reconstruct tracks.npz --out o --images .", "none of the input's images"),
        ("reconstruct tracks.npz --out o --weights tracks.npz", "not a checkpoint"),
        ("reconstruct tracks.npz --out o --max-error nan", "--max-error"),
        ("reconstruct tracks.npz --out o --report tracks.npz", "is an input"),
        ("convert tracks.npz --out tracks.npz --overwrite", "is an input"),
        ("evaluate tracks.npz", "--reference"),
        ("evaluate tracks.npz --reference tracks.npz", "Ps_gt"),
        ("train --out o", "--data"),
        ("train --data . --out o --resume", "no checkpoint"),
    ],
)
def test_bad_usage_exits_2_with_one_line(cli, track_file, monkeypatch, words, cause):
    monkeypatch.chdir(track_file.parent)
    status, printed = cli(*words.split())
    assert (status, printed.count("\n"), cause in printed) == (2, 1, True)
    assert [path.name for path in track_file.parent.iterdir()] == ["tracks.npz"]


def test_names_beyond_the_terminals_encoding_are_escaped(tmp_path):
    (tmp_path / "t.csv").write_text("image,track,x,y\né.jpg,1,2,3\nb.jpg,1,4,5\n", encoding="utf-8")
    command = [sys.executable, "-m", "gasfm_cli", "info", tmp_path / "t.csv"]
    done = subprocess.run(command, capture_output=True, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, b"\\xe9.jpg" in done.stdout) == (0, True)
