"""From tracks to models, by the strategy that the options name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.paper.projective import NETWORK_START, ProjectiveModel, ProjectiveScene
from gasfm_cli.paper.recipe import ignored_inputs, infer_poses, solve_paper, whole_scene
from gasfm_cli.paper.tuning import tuned
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.scene.pyramid import Pyramids
from gasfm_cli.sfm.components import solve_components
from gasfm_cli.sfm.context import Context, Thumbnails
from gasfm_cli.sfm.georeference.fit import in_local_frame
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from gasfm_cli.sfm.model import Model
from gasfm_cli.sfm.options import Options
from gasfm_cli.sfm.pipeline import draft_component, solve_component
from gasfm_cli.strategies.describe import describe
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.strategies.report import Report

FINE_TUNE_WINDOWS = 16


def _context(tracks: Tracks, options: Options, predictor: Predictor, stages: Stages) -> Context:
    """For the default method. A network for whole scenes gives its first start, and the shipped one its windows."""
    if predictor.config.recurrent:
        own = tuned(predictor, [whole_scene(unproject(tracks))], options, stages)
        return Context(shipped_predictor(), options, stages, pose_whole_scene=partial(infer_poses, predictor=own))
    if options.fine_tune:
        windows = some_windows(unproject(tracks), FINE_TUNE_WINDOWS)
        predictor = tuned(predictor, [window.core for window in windows], options, stages)
    return Context(predictor, options, stages)


def _with_local_priors(tracks: Tracks, options: Options) -> Tracks:
    frame = tracks.control.frame if tracks.control else None
    return replace(tracks, priors=in_local_frame(tracks.priors, frame) if tracks.priors and options.gps else None)


def draft_models(
    tracks: Tracks, options: Options, predictor: Predictor, stages: Stages, thumbnails: Thumbnails | None
) -> list[Model]:
    """By falling size, for `solve_euclidean` to go on from. Only the default method has drafts."""
    if options.strategy != "windows" or options.projective or options.fine_tune:
        return []
    context = replace(_context(tracks, options, predictor, stages), thumbnails=thumbnails)
    return solve_components(_with_local_priors(tracks, options), lambda own: draft_component(own, context))[0]


def solve_euclidean(
    tracks: Tracks,
    options: Options,
    predictor: Predictor,
    stages: Stages,
    thumbnails: Thumbnails | None = None,
    pyramids: Pyramids | None = None,
    drafts: Sequence[Model] = (),
) -> tuple[list[Model], Report]:
    """The models by falling size, and the report on them."""

    def solve(component: Tracks) -> Model:
        if options.strategy == "windows":
            context = _context(component, options, predictor, stages)
            draft = next((own for own in drafts if np.array_equal(own.tracks.image_ids, component.image_ids)), None)
            return solve_component(component, replace(context, thumbnails=thumbnails, pyramids=pyramids), draft)
        own = tuned(predictor, [whole_scene(unproject(component))], options, stages)
        return solve_paper(component, own, Context(shipped_predictor(), options, stages, thumbnails))

    tracks = _with_local_priors(tracks, options)
    models, left_out = solve_components(tracks, solve)
    ignored = () if options.strategy == "windows" else ignored_inputs(tracks, options)
    return models, describe(tracks, models, left_out, options).with_findings(ignored)


def solve_projective(tracks: Tracks, options: Options, predictor: Predictor, stages: Stages) -> ProjectiveModel:
    scene = ProjectiveScene(tracks, options.inlier_limit_px)
    if options.strategy == "windows":
        return scene.solve(_context(tracks, options, predictor, stages))
    predictor = tuned(predictor, [scene.network_input()], options, stages)
    with stages("network"):
        cameras = scene.infer(predictor)
    with stages("bundle adjustment"):
        return scene.checked(scene.adjust_twice(cameras), NETWORK_START)
