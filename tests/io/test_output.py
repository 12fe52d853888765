import json
import os
import resource
import shutil
import signal
import sys

import pycolmap
import pytest

from gasfm_cli import InputError, reconstruct
from gasfm_cli.io.output import folder as output_folder
from gasfm_cli.io.output.destination import REPORT_FORMAT, Destination
from gasfm_cli.io.output.folder import staged
from tests.scenes import as_model


def content(folder):
    return {str(path.relative_to(folder)): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def write_result(out, label, names):
    with staged(Destination(out, overwrite=True)) as folder:
        for name in names:
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(label)
        (folder / "report.json").write_text(json.dumps({"format": REPORT_FORMAT, "files": names}))


@pytest.mark.parametrize("can_swap", [True, False])
def test_overwrite_replaces_our_files_and_keeps_the_users(cli, track_file, tmp_path, monkeypatch, can_swap):
    if not can_swap:
        monkeypatch.setattr(output_folder, "_exchange", lambda *_: False)
    out = tmp_path / "out"
    write_result(out, "old", ["images.bin", "frames.bin", "components/1/images.bin", "components/2/images.bin"])
    for name in ("notes.txt", "components/1/mine.txt"):
        (out / name).write_text("mine")
    before, folder = content(out), out.stat().st_ino
    status, printed = cli("reconstruct", track_file, "--out", out)
    assert (status, "--overwrite" in printed, content(out)) == (2, True, before)
    assert cli("reconstruct", track_file, "--out", out, "--overwrite", "--text")[0] == 0
    assert {name for name, data in content(out).items() if name in before and data == before[name]} == {
        "notes.txt",
        "components/1/mine.txt",
    }
    assert not list(out.rglob("*.bin"))
    assert (out.stat().st_ino, sorted(os.listdir(tmp_path))) == (folder, ["out", "tracks.npz"])


def test_other_peoples_models_and_the_input_are_never_replaced(scene, track_file, tmp_path):
    (tmp_path / "theirs").mkdir()
    as_model(scene).write(tmp_path / "theirs")
    reconstruct(track_file, tmp_path / "ours")
    before = content(tmp_path)
    for source, out, cause in (
        (track_file, "theirs", "did not write"),
        (tmp_path / "ours", "ours", "holds the input"),
        (track_file, "tracks.npz/x", "is a file"),
    ):
        with pytest.raises(InputError, match=cause):
            reconstruct(source, tmp_path / out, overwrite=True)
    assert content(tmp_path) == before


def test_unwritable_folder_is_refused(track_file, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(InputError, match="no permission"):
        reconstruct(track_file, tmp_path / "out")


@pytest.mark.parametrize("text", [False, True])
def test_full_disk_loses_nothing(track_file, tmp_path, text):
    reconstruct(track_file, tmp_path / "out")
    before, limit, handler = (
        content(tmp_path),
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, limit[1]))
    try:
        with pytest.raises(InputError, match="cannot be written"):
            reconstruct(track_file, tmp_path / "out", overwrite=True, text=text)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    after = content(tmp_path)
    assert b"cannot be written" in after.pop("out/gasfm-failed.log")
    assert after == before
    assert pycolmap.Reconstruction(tmp_path / "out").num_reg_images() == 12


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.parametrize("how", ["kill", "interrupt"])
def test_a_stop_at_any_moment_leaves_the_old_result_or_the_new(tmp_path, how):
    out, outcomes = tmp_path / "work/out", []
    for moment in range(200):
        shutil.rmtree(out.parent, ignore_errors=True)
        write_result(out, "old", ["images.bin", "frames.bin", "components/1/images.bin"])
        (out / "notes.txt").write_text("mine")
        if (child := os.fork()) == 0:
            steps = iter(range(10**6))

            def stop(event, _, steps=steps, moment=moment):
                if (
                    event in ("open", "os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir", "ctypes.dlsym")
                    and next(steps) == moment
                ):
                    os.kill(os.getpid(), signal.SIGKILL) if how == "kill" else signal.default_int_handler(0, None)

            try:
                sys.addaudithook(stop)
                write_result(out, "new", ["images.bin", "points.ply"])
                os._exit(0)
            finally:
                os._exit(1)
        finished, files = os.waitpid(child, 0)[1] == 0, content(out)
        assert files.pop("notes.txt") == b"mine"
        assert sorted(json.loads(files.pop("report.json"))["files"]) == sorted(files)
        outcomes += set(files.values())
        if finished:
            break
    assert finished
    assert outcomes == sorted(outcomes, reverse=True)
    assert (len(outcomes), outcomes[0], outcomes[-1]) == (moment + 1, b"old", b"new")
