"""`gasfm info`."""

from __future__ import annotations

from collections import Counter

from gasfm_cli.cli.arguments import CameraOption, Encoding, Input
from gasfm_cli.cli.console import console, show, table


def info(source: Input, camera: CameraOption = None, encoding: Encoding = None) -> None:
    """Show how many views and tracks an input has, and its cameras."""
    import numpy as np

    from gasfm_cli.geometry.view_graph.covisibility import components
    from gasfm_cli.io.detect import locate, read_tracks

    tracks = read_tracks(source, camera=camera, encoding=encoding)
    lengths, per_view = np.bincount(tracks.track), np.bincount(tracks.view, minlength=tracks.num_views)
    sizes = [len(views) for views in components(tracks.view, tracks.track, tracks.num_views)]
    models, first = Counter(c.model for c in tracks.cameras), tracks.cameras[0]
    rows = [
        ["format", locate(source).kind],
        ["views", f"{tracks.num_views:,} ({tracks.names[0]} to {tracks.names[-1]})"],
        ["tracks", f"{np.count_nonzero(lengths):,}"],
        ["observations", f"{tracks.num_obs:,}"],
        ["track length", f"mean {lengths[lengths > 0].mean():.1f}, longest {lengths.max()}"],
        ["observations per view", f"median {np.median(per_view):,.0f}, fewest {per_view.min():,}"],
        ["components", f"{len(sizes)} (views: {', '.join(map(str, sizes[:10]))}{', ...' * (len(sizes) > 10)})"],
        ["cameras", ", ".join(f"{count} {model}" for model, count in models.items())],
        ["first camera", f"{first.width} x {first.height}: {', '.join(f'{value:g}' for value in first.params)}"],
        ["intrinsics", "known" if all(c.known for c in tracks.cameras) else "a guess, which reconstruct will estimate"],
    ]
    console().print(table(["", ""], rows))
    for note in tracks.notes:
        show(f"Note: {note}")
