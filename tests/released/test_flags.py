"""Every command line that a released version took still parses, and its flags still do their job."""

import json
import shlex
from pathlib import Path

import pycolmap
import pytest
import typer

from gasfm_cli import read_tracks
from gasfm_cli.cli.main import app
from gasfm_cli.network.weights_header import read_config

# Each flag with a value that it takes. Choices are separated by |.
STRATEGY = "--strategy windows|paper|single-scene|single-scene-compact"
DEVICE = "--device auto|cpu|cuda|mps"
CAMERA = "--camera PINHOLE"
FLAGS_OF_14A9B6B = {
    "reconstruct INPUT --out DIR": [
        *("--weights FILE", STRATEGY, DEVICE, "--seed 0|2147483647", "--overwrite", "--text", "--images DIR"),
        *(CAMERA, "--camera-per-image", "--encoding cp1252", "--refine-intrinsics", "--fixed-intrinsics"),
        *("--max-error 2.5", "--projective", "--fine-tune 0|5", "--report FILE.html"),
    ],
    "evaluate MODEL --reference REF": ["--json FILE", "--report FILE.html", "--robust", "--aligned DIR", "--overwrite"],
    "evaluate --data DIR": ["--weights FILE", STRATEGY, "--projective", "--fine-tune 0|5", DEVICE, "--seed 1"],
    "train --out RUN": [
        *("--data DIR", "--generated", "--preset compact|paper|shipped|shipped-projective", "--config FILE"),
        *("--steps 1", "--seed 1", "--weights FILE", "--architecture gasfm|dpesfm", "--projective", "--resume", DEVICE),
    ],
    "generate --out DIR": [
        "--kind orbit|facade|courtyard|forward|drone|collection|tabletop|video",
        *("--scenes 1", "--seed 1", "--views 2", "--obs-per-view 10", "--noise 0|0.5", "--outliers 0|1", "--colmap"),
    ],
    "info INPUT": [CAMERA, "--encoding cp1252"],
    "convert INPUT --out FILE.npz": [CAMERA, "--camera-per-image", "--encoding cp1252", "--overwrite"],
}
FLAGS_ADDED_IN_F8815DE = {
    "reconstruct INPUT --out DIR": [
        *("--strict", "--no-gps", "--quality low|medium|high", "--masks DIR", "--cluster ADDRESS", "--rig FILE.json"),
        "--principal-point auto|fixed|free",
    ],
    "export MODEL --images DIR --out DIR": ["--format splat|nerfstudio", "--overwrite"],
    "train --out RUN": ["--preset shipped-raw"],
    "generate --out DIR": ["--kind monument|closeup|square", "--raw"],
}


@pytest.mark.parametrize(("line", "flags"), [*FLAGS_OF_14A9B6B.items(), *FLAGS_ADDED_IN_F8815DE.items()])
def test_every_released_flag_and_choice_parses(line, flags):
    name, *words = line.split()
    command = typer.main.get_command(app).commands[name]
    without = command.make_context(name, [*words]).params
    for flag, _, choices in (entry.partition(" ") for entry in flags):
        parsed = [command.make_context(name, [*words, flag, *choice.split()]).params for choice in choices.split("|")]
        assert any(params != without for params in parsed), flag


@pytest.fixture
def gasfm(cli, f8815de):
    """Runs a command line among the stored files, checks its exit status, and returns what it printed."""

    def invoke(line, status=0):
        found, printed = cli(*shlex.split(line))
        assert found == status, printed
        return printed

    return invoke


def stored_json(path):
    return json.loads(Path(path).read_text())


def test_version_and_help_exit_0(gasfm):
    assert gasfm("--version").startswith("gasfm ")
    assert "reconstruct" in gasfm("--help")


def test_reconstruct_takes_its_flags_for_output_and_method(gasfm):
    gasfm(
        "reconstruct tracks.npz --out model --overwrite --text --report page.html --weights run/best.safetensors "
        "--strategy windows --device cpu --seed 3 --fine-tune 1 --max-error 3 --no-gps"
    )
    assert Path("model/images.txt").is_file()
    assert Path("page.html").read_text(encoding="utf-8").startswith("<!doctype html>")
    gasfm("reconstruct tracks.npz --out new --projective")
    assert Path("new/projective.npz").is_file()


def test_reconstruct_takes_its_flags_for_cameras(gasfm):
    def cameras(flags):
        gasfm(f"reconstruct photo-model/database.db --out new --overwrite {flags}")
        return [camera.params.tolist() for camera in pycolmap.Reconstruction("new").cameras.values()]

    given = "--camera 'SIMPLE_RADIAL 222,112,84,-0.05'"
    assert cameras(given) == [[222, 112, 84, -0.05]]
    assert cameras(f"{given} --refine-intrinsics")[0][0] != 222
    assert len(cameras(f"{given} --camera-per-image --fixed-intrinsics")) == 5
    assert cameras("--principal-point fixed")[0][1:3] == [112, 84]
    assert cameras("--principal-point free")[0][1:3] != [112, 84]


def test_reconstruct_takes_its_flags_for_input(gasfm, latin_table, rig_file):
    gasfm("reconstruct table.csv --out from-table --encoding cp1252 --camera SIMPLE_PINHOLE")
    assert stored_json("from-table/report.json")["views"][0]["name"] == "é0.jpg"
    gasfm("reconstruct photo-model/database.db --out new --images photos --rig rig.json")
    assert len({tuple(point.color) for point in pycolmap.Reconstruction("new").points3D.values()}) > 10


def test_reconstruct_takes_its_flags_for_photos(gasfm, masks):
    gasfm("reconstruct photos --out new --quality low --masks masks --no-gps")
    assert read_tracks("new/database.db").keypoints[0][:, 0].min() > 110


def test_strict_exits_1_for_a_doubtful_model_and_still_writes_it(gasfm):
    gasfm("reconstruct photo-model/database.db --out sound --strict")
    gasfm("generate --out noisy --scenes 1 --views 6 --obs-per-view 60 --kind orbit --seed 3 --noise 1 --outliers 0")
    gasfm("reconstruct noisy/generated-3-0000 --out doubtful --strict", status=1)
    assert stored_json("doubtful/report.json")["status"] == "doubtful"


def test_export_takes_its_flags(gasfm):
    gasfm("export photo-model --images photos --out splat", status=2)
    gasfm("export photo-model --images photos --out splat --format nerfstudio --overwrite")
    assert len(stored_json("splat/transforms.json")["frames"]) == 5


def test_evaluate_takes_its_flags_for_a_model(gasfm):
    gasfm(
        "evaluate model --reference data/generated-3-0000 --json scores.json --report page.html --robust "
        "--aligned projective --overwrite"
    )
    assert stored_json("scores.json")["registered"] == pycolmap.Reconstruction("projective").num_reg_images() == 6
    assert Path("page.html").is_file()


def test_evaluate_takes_its_flags_for_a_folder(gasfm):
    gasfm(
        "evaluate --data data --json scores.json --weights run/best.safetensors --strategy paper --fine-tune 1 "
        "--device cpu --seed 1"
    )
    scores = stored_json("scores.json")
    assert (scores["strategy"], len(scores["scenes"])) == ("paper", 2)
    gasfm("evaluate --data data --json scores.json --projective")
    assert stored_json("scores.json")["scenes"][0]["adjusted"]["rotation_error_deg"] is None


def test_train_takes_its_flags(gasfm, tiny_config):
    gasfm(
        "train --generated --out first --preset compact --config tiny.toml --steps 1 --seed 2 --architecture dpesfm "
        "--projective --device cpu"
    )
    network = read_config(Path("first/last.safetensors"))
    assert (network.architecture, network.projective, network.num_layers) == ("dpesfm", True, 1)
    gasfm("train --data data --out second --weights run/best.safetensors --steps 1")
    assert read_config(Path("second/last.safetensors")) == read_config(Path("run/best.safetensors"))
    gasfm("train --data data --out run --steps 5", status=2)
    gasfm("train --data data --out run --steps 5 --resume")


def test_generate_takes_its_flags(gasfm):
    scene = "--kind drone --views 7 --obs-per-view 80 --noise 0 --outliers 0"
    gasfm(f"generate --out new --scenes 2 --seed 5 {scene} --colmap")
    assert pycolmap.Reconstruction("new/generated-5-0001/sparse").num_images() == 7
    gasfm("generate --out raw --scenes 1 --views 7 --raw")
    assert read_tracks("raw/generated-0-0000").num_views == 7


def test_info_and_convert_take_their_flags(gasfm, latin_table):
    assert "é0.jpg" in gasfm("info table.csv --encoding cp1252 --camera SIMPLE_PINHOLE")
    line = "convert table.csv --out tracks.npz --encoding cp1252 --camera SIMPLE_PINHOLE --camera-per-image"
    gasfm(line, status=2)
    gasfm(f"{line} --overwrite")
    assert [camera.model for camera in read_tracks("tracks.npz").cameras] == ["SIMPLE_PINHOLE"] * 6
