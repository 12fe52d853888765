"""A scene of six images, as OpenSfM and OpenDroneMap write its tracks."""

import struct

import numpy as np

from tests.scenes import (
    arc,
    cloud,
    observe,
)

TRACKS = observe(arc(6, 20), cloud(40), visible=np.arange(40) % 5 != np.arange(6)[:, None])


def opensfm_tracks(version, xy=(TRACKS.xy - (600, 450)) / 1200):
    content = f"OPENSFM_TRACKS_VERSION_v{version}\n".encode() if version else b""
    for feature, (i, j, (x, y)) in enumerate(zip(TRACKS.view, TRACKS.track, xy, strict=True)):
        name, track = f"my {i}.jpg", str(j)
        if version == 102:
            content += struct.pack("<HH", len(name), len(track)) + (name + track).encode()
            content += struct.pack("<ifffBBBx", feature, x, y, 0.004, 9, 9, 9)
        else:
            rest = [0.004] * (version >= 1) + [9, 9, 9] + [-1, -1] * (version >= 2)
            content += ("\t".join(map(str, [name, track, feature, x, y, *rest])) + "\n").encode()
    return content
