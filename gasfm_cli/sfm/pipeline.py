"""The default method, for one connected set of views."""

from __future__ import annotations

from dataclasses import replace

from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.align.photos import reading_ahead
from gasfm_cli.sfm.align.stage import align_observations
from gasfm_cli.sfm.colmap.stage import adjust_with_colmap
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.disambiguate.backdrop import initialize_without_backdrop
from gasfm_cli.sfm.disambiguate.stage import disambiguate
from gasfm_cli.sfm.georeference.control.stage import apply_control
from gasfm_cli.sfm.georeference.stage import georeference
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.refine.stage import refine
from gasfm_cli.sfm.rigs.stage import apply_rigs
from gasfm_cli.sfm.shutter.stage import model_shutter
from gasfm_cli.sfm.validate.degeneracy import refuse_degenerate
from gasfm_cli.sfm.validate.stage import validate, validate_with_control


def draft_component(tracks: Tracks, context: Context) -> Model:
    """A draft shows where the views are, and so which further pairs to match. It is neither refined nor validated."""
    model = initialize_without_backdrop(tracks, context)  # the network on windows of views, then the remaining views
    model = disambiguate(model, context)  # repeated structure and open loops
    return refuse_degenerate(model, context)  # pure rotation, two views of a plane, reversible depth


def solve_component(tracks: Tracks, context: Context, draft: Model | None = None) -> Model:
    """It goes on from the tracks' `draft`, if there is one. Raises NoModelError if no model can be trusted."""
    with reading_ahead(context.pyramids, tracks.image_ids.tolist()) as pyramids:
        model = draft or draft_component(tracks, context)
        model = apply_rigs(model, context)
        model = align_observations(model, replace(context, pyramids=pyramids))  # patches of the photos, for precision
    model = refine(model, context)  # bundle adjustment, with the camera terms that the tracks ask for
    model = model_shutter(model, context)  # rolling shutter and stabilisation, where the errors show them
    model = validate(model, context)  # uncertainty and doubts
    model = georeference(model, context)  # position priors
    model = apply_control(model, context)  # control points
    model = validate_with_control(model, context)
    return adjust_with_colmap(model, context)
