"""A stage runs alone on a stored model, with the result that it has in the pipeline."""

from dataclasses import replace

import numpy as np
import pytest

from gasfm_cli import InputError
from gasfm_cli.io.base.cameras import guessed_camera
from gasfm_cli.sfm.colmap.stage import adjust_with_colmap
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.georeference.stage import georeference
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.rigs.stage import apply_rigs
from gasfm_cli.sfm.shutter.stage import model_shutter
from gasfm_cli.sfm.store import load_model, save_model
from gasfm_cli.sfm.validate.stage import validate
from gasfm_cli.strategies.predictors import shipped_predictor
from tests.sfm.inputs import street


def test_each_stage_gives_the_same_model_from_a_stored_one(tmp_path):
    context = Context(shipped_predictor())
    model = initialize(replace(street()[0], cameras=(guessed_camera(1, 1200, 900),)), context)
    for stage in (disambiguate, apply_rigs, refine, model_shutter, validate, georeference, adjust_with_colmap):
        save_model(tmp_path / "model.npz", model)
        alone = stage(load_model(tmp_path / "model.npz"), context)
        model = stage(model, context)
        np.testing.assert_allclose(alone.poses.cam_from_world, model.poses.cam_from_world, atol=1e-6)
        assert [finding.code for finding in alone.findings] == [finding.code for finding in model.findings]
        assert alone.origins.tolist() == model.origins.tolist()
    assert (model.num_registered, model.findings[0].code) == (16, "false-pairs")


def test_another_file_is_refused(track_file):
    with pytest.raises(InputError, match="stored between stages"):
        load_model(track_file)
