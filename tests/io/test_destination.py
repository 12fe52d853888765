"""Whatever the output folder holds, a run changes only its own earlier files there, and never an input."""

import json
import os
import random
import signal
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path

import pytest

from gasfm_cli import InputError, export_model, reconstruct
from gasfm_cli.io.output import folder as output_folder
from gasfm_cli.io.output.destination import EXPORT_FORMAT, REPORT_FORMAT, Destination
from gasfm_cli.io.output.folder import files_in, staged
from tests.export.projects import project
from tests.photos import content, found

MODEL = ["images.bin", "components/1/images.bin"]
FRAMES = ["images/1.jpg", "images/é 城.jpg", "images/.a\\b.jpg"]
RESULTS = {  # the format, the places and the files of each kind of run
    "tracks": (REPORT_FORMAT, (), MODEL),
    "photos": (REPORT_FORMAT, ("database.db",), [*MODEL, "database.db"]),
    "video": (REPORT_FORMAT, ("database.db", "images"), [*MODEL, "database.db", *FRAMES]),
    "export": (EXPORT_FORMAT, ("images", "sparse/0"), ["sparse/0/images.bin", *FRAMES[:2]]),
}
STEPS = ("open", "os.rename", "os.remove", "os.link", "os.mkdir", "os.rmdir", "ctypes.dlsym")


def put(path, text):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(text)
    return path


def run(out, kind, label, inputs=(), also_listed=()):
    format, places, names = RESULTS[kind]
    destination = Destination(out, True, format, places)
    destination.check(inputs)
    kept = [str(file) for file in destination.kept_files()]
    with staged(destination) as folder:
        for name in names:
            put(folder / name, label)
        put(folder / "report.json", json.dumps({"format": format, "files": [*files_in(folder), *kept, *also_listed]}))


def snapshot(root):
    """Each file's content and each link's target, following no link."""
    paths = [Path(place, name) for place, folders, files in os.walk(root) for name in folders + files]
    return {
        path: path.readlink() if path.is_symlink() else path.read_text()
        for path in paths
        if path.is_symlink() or path.is_file()
    }


def tangle(root, rng):
    """An earlier result among a user's files and links. Returns its kind, a spelling of its folder, and inputs."""
    out = root / "out"
    elsewhere = put(root / "elsewhere/1.jpg", "mine")
    kind = rng.choice(list(RESULTS))
    run(out, kind, "old", also_listed=["../elsewhere/1.jpg", str(elsewhere), "link/1.jpg", "", "a\0"])
    (out / "link").symlink_to(elsewhere.parent)
    (root / "alias").symlink_to(out)
    for name in rng.sample(["notes.txt", "components/1/notes.txt", ".hidden", "sparse/1/a", "images/mine.jpg"], k=2):
        put(out / name, "mine")
    if rng.random() < 0.3:  # the user has moved a part of the result to another disk
        moved = out / rng.choice(["images", "components", "sparse"])
        moved.mkdir(exist_ok=True)
        moved.symlink_to(moved.rename(root / "moved"))
    path = root / rng.choice(["out", "alias", "elsewhere/../out"]) / rng.choice(RESULTS[kind][2])
    for number in range(rng.randint(0, 3)):
        link = root / f"input-{number}.jpg"
        link.symlink_to(rng.choice([path, os.path.relpath(path, root)]))
        path = link
    return kind, root / rng.choice(["out", "alias"]), [path] if rng.random() < 0.4 else [elsewhere]


def assert_only_its_own_changed(root, before, earlier_kind, kind):
    after = snapshot(root)
    names = {"report.json"}
    if RESULTS[earlier_kind][0] == RESULTS[kind][0]:
        tops = {Path(name).parts[0] for name in RESULTS[kind][2]}
        names |= {name for name in RESULTS[earlier_kind][2] if Path(name).parts[0] in tops}
    changed = {path for path in before if after.get(path) != before[path]}
    assert changed <= {root / "out" / name for name in names}
    added = {path.relative_to(root) for path in after.keys() - before.keys()}
    assert {path for path in added if not path.parts[0].startswith(".out.")} <= {
        Path("out", name) for name in RESULTS[kind][2]
    }


@pytest.fixture(params=["swapping folders", "file by file"])
def commit(request, monkeypatch):
    monkeypatch.setattr(output_folder, "flush_to_disk", lambda _: None)
    if request.param == "file by file":
        monkeypatch.setattr(output_folder, "_exchange", lambda *_: False)


@pytest.mark.usefixtures("commit")
def test_a_run_refuses_or_replaces_only_its_own_files(tmp_path):
    outcomes = Counter()
    for seed in range(150):
        rng = random.Random(seed)
        root = tmp_path / str(seed)
        earlier_kind, out, inputs = tangle(root, rng)
        kind = rng.choice(list(RESULTS))
        before = snapshot(root)
        read_before = inputs[0].read_text()
        try:
            run(out, kind, "new", inputs)
        except InputError:
            outcomes["refused"] += 1
            assert snapshot(root) == before
        else:
            outcomes["written"] += 1
            assert {(out / name).read_text() for name in RESULTS[kind][2]} == {"new"}
            assert_only_its_own_changed(root, before, earlier_kind, kind)
        assert inputs[0].read_text() == read_before
    assert min(outcomes["refused"], outcomes["written"]) > 25


def killed_at(moment, *arguments):
    """Whether the run was killed before it ended."""
    if (child := os.fork()) == 0:
        steps = iter(range(10**6))

        def kill(event, _):
            if event in STEPS and next(steps) == moment:
                os.kill(os.getpid(), signal.SIGKILL)

        try:
            sys.addaudithook(kill)
            with suppress(InputError):
                run(*arguments)
        finally:
            os._exit(0)
    return os.waitpid(child, 0)[1] != 0


@pytest.mark.filterwarnings("ignore:.*fork")
@pytest.mark.usefixtures("commit")
def test_a_kill_at_any_step_spares_what_is_not_replaced_and_the_next_run_succeeds(tmp_path):
    for moment in range(300):
        root = tmp_path / str(moment)
        run(root / "out", "video", "old")
        put(root / "out/components/1/notes.txt", "mine")
        before = snapshot(root)
        was_killed = killed_at(moment, root / "out", "photos", "new")
        assert_only_its_own_changed(root, before, "video", "photos")
        run(root / "out", "photos", "next")
        if not was_killed:
            break
    assert 20 < moment < 299


def test_a_run_from_tracks_keeps_the_database_and_frames_for_a_later_run_to_replace(track_file, tmp_path):
    run(tmp_path / "out", "video", "old")
    report = reconstruct(track_file, tmp_path / "out", overwrite=True)
    assert found(report, "earlier-files-kept")[0].figures == {"names": ["database.db", "images"]}
    assert {(tmp_path / "out" / name).read_text() for name in ("database.db", *FRAMES)} == {"old"}
    run(tmp_path / "out", "video", "new")
    assert (tmp_path / "out/database.db").read_text() == "new"


def test_a_reconstruction_and_an_export_never_replace_each_other(track_file, tmp_path):
    model, photos = project(tmp_path)
    run(tmp_path / "reconstruction", "photos", "old")
    run(tmp_path / "export", "export", "old")
    before = content(tmp_path)
    with pytest.raises(InputError, match="holds a reconstruction"):
        export_model(model, photos, tmp_path / "reconstruction", overwrite=True)
    with pytest.raises(InputError, match="holds an export"):
        reconstruct(track_file, tmp_path / "export", overwrite=True)
    assert content(tmp_path) == before


def test_the_scratch_folder_is_no_link_and_holds_no_input(tmp_path):
    frame = put(tmp_path / "a/unfinished/images/1.jpg", "frame")
    (tmp_path / "link.jpg").symlink_to(frame)
    with pytest.raises(InputError, match="holds the input"):
        Destination(tmp_path / "a", overwrite=True).check([tmp_path / "link.jpg"], scratch="unfinished")
    (tmp_path / "unfinished").symlink_to(tmp_path / "a/unfinished")
    with pytest.raises(InputError, match="did not write"):
        Destination(tmp_path, overwrite=True).check(scratch="unfinished")


@pytest.mark.parametrize("out", ["loop", "loop/model"])
def test_a_loop_of_links_is_refused_by_every_command(cli, track_file, tmp_path, out):
    model, photos = project(tmp_path)
    (tmp_path / "loop").symlink_to("loop")
    for words in (
        ("reconstruct", track_file, "--out"),
        ("reconstruct", photos, "--out"),
        ("export", model, "--images", photos, "--out"),
        ("evaluate", model, "--reference", model, "--aligned"),
        ("generate", "--out"),
    ):
        status, printed = cli(*words, tmp_path / out)
        assert (status, "loop" in printed) == (2, True), words
