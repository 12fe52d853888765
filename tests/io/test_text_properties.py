"""Whatever is done to a text file, its reader ends after work in proportion to its size, in a result or a refusal."""

import signal
import sys
from contextlib import contextmanager

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gasfm_cli import InputError, read_tracks
from gasfm_cli.io.detect import read_reference
from tests.io.samples import bal_text, bundler_text
from tests.io.tables.samples import opensfm_tracks
from tests.io.text_samples import CAMERAS_TXT, IMAGES_TXT, TABLE
from tests.io.trajectories import samples as poses
from tests.scenes import same_observations

MAX_CALLS_PER_CHARACTER, CALLS_FOR_ANY_FILE = 100, 50_000
HUNG_AFTER_CPU_S = 20  # calls do not count a pattern's backtracking, which on these inputs would take hours


def tracks_of(path):
    return read_tracks(path, camera="RADIAL 1200x900")


SAMPLES = {
    "table.csv": (TABLE, tracks_of),
    "wide.csv": (
        "frame,cam,id,u,v,visible,width,height\n0,L,7,5,6,1,9,9\n0,R,7,8,4,1,9,9\n1,R,7,5,5,0,9,9\n",
        tracks_of,
    ),
    "opensfm.csv": ("".join(opensfm_tracks(2).decode().splitlines(keepends=True)[:12]), tracks_of),
    "bal.txt": (bal_text(), tracks_of),
    "bundle.out": (bundler_text(), tracks_of),
    "images.txt": (IMAGES_TXT, tracks_of),
    "poses.out": (poses.bundler(), read_reference),
    "tum.txt": (poses.tum(), read_reference),
    "kitti.txt": (poses.kitti(), read_reference),
    "transforms.json": (poses.transforms(poses.NAMES), read_reference),
}
PIECES = ["#", "# ", " #\n", " ", "\t", "\n", "1", "1 ", "1,", "1.", "000.", "-", '"', ";", "e9", "x", "[", "nan ", "é"]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("texts")
    (folder / "cameras.txt").write_text(CAMERAS_TXT)
    for name, (text, read) in SAMPLES.items():
        (folder / name).write_text(text, encoding="utf-8")
        read(folder / name)  # imports and compiles, outside the bound
    return folder


class Hung(BaseException):
    """Not an Exception, which a reader would turn into a refusal."""


@contextmanager
def bounded_work(num_characters):
    calls = 0

    def count(_frame, event, _argument):
        nonlocal calls
        calls += event in ("call", "c_call")

    def stop(*_):
        raise Hung

    previous = signal.signal(signal.SIGVTALRM, stop)
    signal.setitimer(signal.ITIMER_VIRTUAL, HUNG_AFTER_CPU_S)
    sys.setprofile(count)
    try:
        yield
    finally:
        sys.setprofile(None)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
    assert calls < CALLS_FOR_ANY_FILE + MAX_CALLS_PER_CHARACTER * num_characters


def outcome(folder, name, text):
    """What is read, or None after a refusal that one of our checks gave, and not a stray exception."""
    (folder / name).write_text(text, encoding="utf-8")
    with bounded_work(len(text)):
        try:
            return SAMPLES[name][1](folder / name)
        except InputError as error:
            assert "cannot be read" not in str(error)
            return None


pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="needs a timer on CPU time")


@pytest.mark.parametrize("name", SAMPLES)
@settings(max_examples=40)
@given(
    place=st.floats(0, 1), removed=st.integers(0, 5), piece=st.sampled_from(PIECES), times=st.sampled_from([1, 3, 400])
)
def test_edited_texts_give_a_valid_result_or_a_refusal(folder, name, place, removed, piece, times):
    text = SAMPLES[name][0]
    at = int(place * len(text))
    result = outcome(folder, name, text[:at] + piece * times + text[at + removed :])
    if hasattr(result, "xy"):
        assert np.isfinite(result.xy).all()
        assert (np.diff(result.track * result.num_views + result.view) > 0).all()
    elif result is not None:
        rotations = result.poses.rotations[result.poses.registered]
        np.testing.assert_allclose(np.linalg.det(rotations), 1)


@pytest.mark.parametrize("name", [name for name in SAMPLES if name != "transforms.json"])
@settings(max_examples=10)
@given(banner=st.lists(st.text("# =-\t", max_size=200).map("#{}\n".format) | st.just("\n"), max_size=70).map("".join))
def test_a_banner_of_comments_changes_nothing(folder, name, banner):
    text = SAMPLES[name][0]
    plain, with_banner = outcome(folder, name, text), outcome(folder, name, "# " * 60 + "\n" + banner + text)
    assert with_banner.names == plain.names
    assert not hasattr(plain, "xy") or same_observations(with_banner, plain)


@pytest.mark.parametrize("name", ["table.csv", "opensfm.csv", "bal.txt", "images.txt", "tum.txt"])
@pytest.mark.parametrize("run", ["1" * 120_000 + "x", " " * 120_000 + "x", '"' + "a" * 200_000], ids=range(3))
def test_long_runs_take_no_quadratic_work(folder, name, run):
    text = SAMPLES[name][0]
    for edited in (run + text, text.rstrip() + run):
        outcome(folder, name, edited)
