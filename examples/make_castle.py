"""Generate the example scene: python examples/make_castle.py examples/castle"""

import sys
from pathlib import Path

import numpy as np

from gasfm_cli.training.export import write_scene
from gasfm_cli.training.generator import SceneOptions, photograph
from gasfm_cli.training.layouts import Layout
from gasfm_cli.training.render import BOX, ELLIPSOID, Matcher, Solid

NUM_VIEWS = 36


def castle() -> list[Solid]:
    """A keep, four walls, and four towers with domes."""
    solids = [Solid(BOX, (0, 0, 0.65), (0.3, 0.3, 0.65)), Solid(ELLIPSOID, (0, 0, 1.3), (0.26, 0.26, 0.5))]
    for x, y in ((1, 1), (1, -1), (-1, -1), (-1, 1)):
        solids.append(Solid(BOX, (x, y, 0.42), (0.17, 0.17, 0.42)))
        solids.append(Solid(ELLIPSOID, (x, y, 0.84), (0.15, 0.15, 0.3)))
        solids.append(Solid(BOX, ((x + y) / 2, (y - x) / 2, 0.2), (0.04, 1, 0.2), np.pi / 2 * (x != y), texture=0.5))
    return solids


def main(folder: Path) -> None:
    rng, azimuth = np.random.default_rng(0), np.linspace(0, 2 * np.pi, NUM_VIEWS, endpoint=False)
    centres = np.stack([3.1 * np.cos(azimuth), 3.1 * np.sin(azimuth), 1.5 + 0.3 * np.sin(3 * azimuth)], axis=1)
    forward = np.array([0, 0, 0.5]) - centres + rng.normal(0, 0.08, centres.shape)
    layout = Layout(centres, forward, np.full(NUM_VIEWS, 0.65), castle(), step_deg=10)
    options = SceneOptions(obs_per_view=900, noise_px=0.4, outlier_rate=0.01)
    matcher = Matcher(reach_deg=24, recall=0.9, lifetime=np.inf, patchiness=0)
    write_scene(photograph("orbit", layout, rng.normal(0, 0.02, NUM_VIEWS), matcher, options, rng), folder)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
