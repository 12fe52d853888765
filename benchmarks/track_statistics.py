"""What the network for whole scenes reads of real scenes, beside what it is trained on.

python -m benchmarks.track_statistics SCENES [--generated COUNT]

Each cell has the 10th, 50th and 90th percentile over the scenes. Real ones with few or very many views are left out.
"""

from __future__ import annotations

import argparse
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from gasfm_cli.geometry.rays import Rays
from gasfm_cli.geometry.triangulation import triangulate
from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.geometry.view_graph.covisibility import neighbours
from gasfm_cli.io.dataset import list_scenes
from gasfm_cli.io.detect import read_tracks
from gasfm_cli.network.recurrent.schedule import sample_tracks
from gasfm_cli.network.recurrent.solve import OBS_PER_VIEW
from gasfm_cli.paper.recipe import whole_scene
from gasfm_cli.scene import Poses
from gasfm_cli.sfm.context import Context
from gasfm_cli.sfm.initialize.stage import initialize
from gasfm_cli.strategies.predictors import shipped_predictor
from gasfm_cli.training.config import PRESETS
from gasfm_cli.training.replay import new_episode

CONFIG = PRESETS["shipped-whole-scenes"]
MAX_ERROR_PX = 4.0


def statistics(rays: Rays, poses: Poses) -> dict[str, float]:
    lengths = np.diff(rays.track_start)
    structure = triangulate(rays, poses, MAX_ERROR_PX)
    num_partners = (neighbours(rays, rays.num_views - 1).shared > 0).sum(axis=1)
    return {
        "Views": rays.num_views,
        "Observations per view": rays.num_obs / rays.num_views,
        "Mean length of a track": lengths.mean(),
        "Tracks of two views, %": 100 * np.mean(lengths == 2),
        "Median parallax, degrees": np.median(structure.parallax_deg),
        "Views that see a track, %": 100 * lengths.mean() / rays.num_views,
        "Pairs of views that share a track, %": 100 * num_partners.mean() / (rays.num_views - 1),
    }


def real_scenes(folder: Path, min_views: int, max_views: int) -> Iterator[tuple[Rays, Poses]]:
    """The network's sample of each, with the first poses of the default strategy, since a reference may lack views."""
    for entry in list_scenes(folder):
        tracks = read_tracks(entry.path)
        if min_views <= tracks.num_views <= max_views:
            rays = whole_scene(unproject(tracks))
            sample = sample_tracks(rays, OBS_PER_VIEW, np.random.default_rng(0))
            poses = initialize(tracks, Context(shipped_predictor())).poses
            yield rays.compact(sample, np.arange(rays.num_views)), poses


def generated_scenes(count: int) -> Iterator[tuple[Rays, Poses]]:
    for seed in range(count):
        episode = new_episode(np.random.default_rng(seed), CONFIG, CONFIG.max_views, augment=False)
        yield episode.estimate.rays, episode.poses


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scenes", type=Path)
    parser.add_argument("--generated", type=int, default=500)
    args = parser.parse_args()
    real = [statistics(*scene) for scene in real_scenes(args.scenes, CONFIG.min_views, CONFIG.max_views)]
    generated = [statistics(*scene) for scene in generated_scenes(args.generated)]
    print(f"| | {len(real)} real scenes | {len(generated)} generated scenes |\n|---|---|---|")
    for name in real[0]:
        percentiles = (np.percentile([own[name] for own in scenes], (10, 50, 90)) for scenes in (real, generated))
        print(f"| {name} | {' | '.join(', '.join(f'{value:.3g}' for value in own) for own in percentiles)} |")


if __name__ == "__main__":
    main()
