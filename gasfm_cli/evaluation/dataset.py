"""Reconstruct and score every scene of a folder: the paper's table."""

from __future__ import annotations

import json
import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from gasfm_cli.errors import GasfmError
from gasfm_cli.evaluation.metrics import compare
from gasfm_cli.evaluation.model import FORMAT, FORMAT_VERSION, Evaluation
from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.io.dataset import SceneEntry, list_scenes
from gasfm_cli.io.detect import read_tracks
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.optim.projective import errors_of, has_camera, triangulate_projective
from gasfm_cli.paper import recipe
from gasfm_cli.paper.projective import ProjectiveScene
from gasfm_cli.paper.tuning import tuned
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Poses, Reference, Tracks
from gasfm_cli.sfm.colmap.reconstruction import poses_in, quiet_colmap
from gasfm_cli.sfm.options import Options
from gasfm_cli.strategies.predictors import WrongHeadError, load_predictor
from gasfm_cli.strategies.solve import solve_euclidean, solve_projective

HEADER = ["scene", "views", "px", "deg", "dist", "px +BA", "deg +BA", "dist +BA", "AUC 5°", "s"]


@dataclass(frozen=True)
class SceneScore:
    scene: str
    inference: Evaluation | None = None  # the network on the whole scene, then the DLT
    adjusted: Evaluation | None = None  # after the strategy's bundle adjustment
    seconds: float | None = None
    error: str | None = None

    def figures(self) -> list[float | None]:
        values: list[float | None] = []
        for stage in (self.inference, self.adjusted):
            errors = (stage.rotation_error_deg, stage.position_error) if stage else (None, None)
            values += [
                stage.reprojection_error_px if stage else None,
                *(error.mean if error else None for error in errors),
            ]
        return [*values, self.adjusted.auc.get("5") if self.adjusted else None, self.seconds]


def table_rows(scores: list[SceneScore]) -> list[list[str]]:
    def cells(values: list[float | None]) -> list[str]:
        return ["-" if value is None else f"{value:.3g}" if value < 100 else f"{value:.0f}" for value in values]

    rows = [
        [s.scene, f"{s.adjusted.registered}/{s.adjusted.num_views}" if s.adjusted else "failed", *cells(s.figures())]
        for s in scores
    ]
    columns = (
        [value for value in column if value is not None] for column in zip(*(s.figures() for s in scores), strict=True)
    )
    return [*rows, ["mean", "", *cells([float(np.mean(column)) if column else None for column in columns])]]


def to_json(scores: list[SceneScore], options: Options) -> str:
    return json.dumps(
        {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "strategy": options.strategy,
            "scenes": list(map(asdict, scores)),
        },
        indent=1,
    )


def _by_reprojection(rays: Rays, cameras: np.ndarray, refine: bool) -> Evaluation:
    """Over all observations of the posed views, triangulated anew, so that dropping hard ones gains nothing."""
    errors = errors_of(
        rays, triangulate_projective(rays, cameras, np.ones(rays.num_obs, bool), recipe.HUBER_PX if refine else None)
    )
    errors = errors[np.isfinite(errors)]
    return Evaluation(int(has_camera(cameras).sum()), rays.num_views, float(errors.mean()) if len(errors) else None)


def _by_pose(tracks: Tracks, poses: Poses, reference: Reference | None, num_views: int, refine: bool) -> Evaluation:
    plain = replace(_by_reprojection(unproject(tracks), poses.cam_from_world, refine), num_views=num_views)
    if reference is None:
        return plain
    return Evaluation.of(
        compare(Reference(poses, tracks.image_ids, tracks.names), reference), plain.reprojection_error_px
    )


def score_euclidean(entry: SceneEntry, tracks: Tracks, options: Options, predictor: Predictor) -> SceneScore:
    reference, started, num_views = entry.reference(), time.perf_counter(), tracks.num_views
    seen = tracks.of_views(np.unique(tracks.view))
    poses = recipe.infer_poses(
        unproject(seen), tuned(predictor, [recipe.whole_scene(unproject(seen))], options, Stages())
    )
    seconds = time.perf_counter() - started
    inference, started = _by_pose(seen, poses, reference, num_views, refine=False), time.perf_counter()
    try:
        if options.strategy == "windows":
            main, seconds = solve_euclidean(tracks, options, predictor, Stages())[0][0], 0.0
            tracks, poses = main.tracks, main.poses
        else:  # unchecked, as in the paper
            tracks, model = recipe.adjust_twice(seen, poses, options.free_cameras(seen))
            poses = poses_in(model, tracks)
    except GasfmError as error:
        return SceneScore(entry.name, inference, error=str(error))
    seconds += time.perf_counter() - started
    return SceneScore(entry.name, inference, _by_pose(tracks, poses, reference, num_views, refine=True), seconds)


def _score_projective(
    entry: SceneEntry, tracks: Tracks, options: Options, predictor_for: Callable[[Options], Predictor]
) -> SceneScore:
    scene, windows = ProjectiveScene(tracks, options.inlier_limit_px), options.strategy == "windows"
    network = predictor_for(replace(options, strategy="paper") if windows else options)
    euclidean, started = predictor_for(replace(options, weights=None)) if windows else None, time.perf_counter()
    cameras = scene.infer(tuned(network, [scene.network_input()], options, Stages()))
    inference = _by_reprojection(scene.rays, cameras, refine=False)
    try:
        if euclidean:
            started, cameras = (
                time.perf_counter(),
                scene.maps @ solve_projective(tracks, options, euclidean, Stages()).cameras,
            )
        else:
            cameras = scene.adjust_twice(cameras).cameras
    except GasfmError as error:
        return SceneScore(entry.name, inference, error=str(error))
    seconds = time.perf_counter() - started
    return SceneScore(entry.name, inference, _by_reprojection(scene.rays, cameras, refine=True), seconds)


def score_folder(folder: Path, options: Options, on_progress: Callable[[str, int, int], None]) -> list[SceneScore]:
    """A scene with no intrinsics is scored projectively. One that fails gets its error, and the rest go on."""
    entries, predictor_for, scores = list_scenes(folder), cache(load_predictor), []
    try:
        predictor_for(
            replace(options, strategy="paper") if options.projective and options.strategy == "windows" else options
        )
    except WrongHeadError:
        if options.projective:
            raise
        options = replace(options, projective=True)  # the weights say so
    for number, entry in enumerate(entries):
        on_progress(entry.name, number, len(entries))
        try:
            with quiet_colmap():
                tracks = read_tracks(entry.path)
                if options.projective or (options.weights is None and entry.is_uncalibrated(tracks)):
                    scores.append(_score_projective(entry, tracks, replace(options, projective=True), predictor_for))
                else:
                    scores.append(score_euclidean(entry, tracks, options, predictor_for(options)))
        except (GasfmError, MemoryError, np.linalg.LinAlgError) as error:
            scores.append(SceneScore(entry.name, error=str(error) or type(error).__name__))
    return scores
