"""The answer does not depend on the seed, and the benchmark would show it if it did."""

from dataclasses import replace

import pycolmap

from benchmarks.capture_score import Capture
from benchmarks.seeds import SeedRun, run_seed, spread_of
from gasfm_cli.scene import Reference
from tests.scenes import write_database
from tests.sfm.inputs import guessed, with_intrinsics


def test_seeds_give_one_status_and_one_lens(tmp_path):
    tracks, poses = with_intrinsics("SIMPLE_RADIAL", 800, 612, 441, -0.05)
    database = write_database(tmp_path / "database.db", guessed(tracks))
    reference = Reference(poses, tracks.image_ids, tracks.names)
    capture = Capture("arc", database, reference, has_rotations=True, measured=True, slack=1.0)
    spread = spread_of([run_seed(capture, seed) for seed in range(2)])
    assert spread.is_stable
    assert spread.auc1[0] > 80


def test_another_status_or_lens_counts_as_unstable():
    def run(model="SIMPLE_PINHOLE", params=(800, 600, 450)):
        return SeedRun("ok", 90.0, {"a.jpg": pycolmap.Camera(model=model, width=1200, height=900, params=params)})

    others = (
        replace(run(), status="doubtful"),
        run(params=(820, 600, 450)),
        run(params=(800, 641, 450)),
        run("SIMPLE_RADIAL", (800, 600, 450, 0)),
    )
    assert spread_of([run(), run()]).is_stable
    assert not any(spread_of([run(), other]).is_stable for other in others)
