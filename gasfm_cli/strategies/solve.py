"""From tracks to models, by the strategy that the options name."""

from __future__ import annotations

from dataclasses import replace

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.predictor import Predictor
from gasfm_cli.paper.projective import NETWORK_START, ProjectiveModel, ProjectiveScene
from gasfm_cli.paper.recipe import solve_paper, whole_scene
from gasfm_cli.paper.tuning import tuned
from gasfm_cli.runtime.stages import Stages
from gasfm_cli.scene import Tracks
from gasfm_cli.sfm.components import solve_parts
from gasfm_cli.sfm.georeference.fit import in_local_frame
from gasfm_cli.sfm.initialize.search import Search
from gasfm_cli.sfm.initialize.windows.plan import some_windows
from gasfm_cli.sfm.options import IntrinsicsMode, Options
from gasfm_cli.sfm.part import Part
from gasfm_cli.sfm.pipeline import solve_windowed
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.strategies.report import Report, describe

FINE_TUNE_WINDOWS = 16


def free_cameras(tracks: Tracks, intrinsics: IntrinsicsMode) -> set[int]:
    """The ids of the cameras whose intrinsics may change."""
    wanted = {"fixed": (), "auto": (False,), "refine": (False, True)}[intrinsics]
    return {
        camera.camera_id for camera in tracks.cameras if camera.known in wanted and camera.model != "EQUIRECTANGULAR"
    }


def _search(tracks: Tracks, options: Options, predictor: Predictor, stages: Stages) -> Search:
    if options.fine_tune:
        predictor = tuned(
            predictor, [window.core for window in some_windows(unproject(tracks), FINE_TUNE_WINDOWS)], options, stages
        )
    verified = tracks.pairs is not None and tracks.pairs.verified
    return Search(predictor, stages, options.max_error_px, options.seed, verified)


def solve_euclidean(
    tracks: Tracks, options: Options, predictor: Predictor, stages: Stages
) -> tuple[list[Part], Report]:
    def solve(part: Tracks) -> Part:
        free = free_cameras(part, options.intrinsics)
        if options.strategy == "windows":
            return solve_windowed(part, free, options.principal_point, _search(part, options, predictor, stages))
        second_opinion = Search(shipped_predictor(), stages, options.max_error_px, options.seed)
        return solve_paper(
            part, free, tuned(predictor, [whole_scene(unproject(part))], options, stages), second_opinion
        )

    priors = in_local_frame(tracks.priors) if tracks.priors and options.gps else None
    tracks = replace(tracks, priors=priors)
    parts, reasons = solve_parts(tracks, solve)
    return parts, describe(tracks, parts, reasons, options.strategy)


def solve_projective(tracks: Tracks, options: Options, predictor: Predictor, stages: Stages) -> ProjectiveModel:
    scene = ProjectiveScene(tracks, options.max_error_px)
    if options.strategy == "windows":
        return scene.solve(_search(tracks, options, predictor, stages))
    predictor = tuned(predictor, [scene.network_input()], options, stages)
    with stages("network"):
        cameras = scene.infer(predictor)
    with stages("bundle adjustment"):
        return scene.checked(scene.adjust_twice(cameras), NETWORK_START)
