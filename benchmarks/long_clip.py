"""Time and memory against a clip's length: python -m benchmarks.long_clip 1000 10000 [--all-frames] [--keep DIR]

The clips differ in length alone: a flight along a row of boxes, at 160 x 120 px so that they are quick to render.
Decoding alone, and then the whole run, are each measured in a process of their own. The times are CPU times.
"""

from __future__ import annotations

import argparse
import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

SIZE = (160, 120)
STEP = 0.02  # the camera's move per frame; the boxes are 1 apart, and about 3 away
BOXES_IN_VIEW = 7
DECODE = """
import sys, tempfile
from pathlib import Path
from gasfm_cli.frontend.settings import EFFORTS
from gasfm_cli.frontend.video.keyframes import write_keyframes
from gasfm_cli.runtime.stages import Stages
with tempfile.TemporaryDirectory() as folder:
    write_keyframes(Path(sys.argv[1]), Path(folder), EFFORTS["medium"].frame_step, Stages(), "--all-frames" in sys.argv)
"""


def write_clip(path: Path, num_frames: int) -> None:
    """It runs in a process of its own, since a child inherits the peak memory of its parent."""
    import av
    import numpy as np
    import pycolmap

    from examples.render import GRASS, STONE, box, look_along, render

    camera = pycolmap.Camera(model="SIMPLE_PINHOLE", width=SIZE[0], height=SIZE[1], params=[150, 80, 60])
    x = STEP * np.arange(num_frames)
    centres = np.column_stack([x, -2.2 + 0.2 * np.sin(1.3 * x), 2 + 0.2 * np.sin(0.7 * x)])
    aims = np.column_stack([x + 0.4 * np.sin(0.9 * x), 0.2 * np.cos(1.7 * x), np.zeros(num_frames)])
    rotations = look_along(aims - centres, np.array([0, 0, 1.0]), 0.05 * np.sin(2.1 * x))
    with av.open(str(path), "w") as container:
        stream = container.add_stream("mpeg4", rate=30, options={"qmax": "2"})
        stream.width, stream.height = SIZE
        for rotation, centre in zip(rotations, centres, strict=True):
            places = round(centre[0]) + np.arange(BOXES_IN_VIEW) - BOXES_IN_VIEW // 2
            boxes = [box((i, 0.6 * np.sin(2.4 * i)), (0.3, 0.3), (0, 0.6 + 0.3 * np.sin(i)), STONE) for i in places]
            ground = box((centre[0], 0), (20, 20), (-0.1, 0.001), GRASS)
            pixels = render(np.array([ground, *boxes]), camera, rotation, centre)
            container.mux(stream.encode(av.VideoFrame.from_ndarray(pixels, "rgb24")))
        container.mux(stream.encode())


def measure(*words: object) -> str:
    """The CPU time and the peak memory of Python with these arguments, as two cells of a table."""
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, Path(__file__).with_name("measure.py"), sys.executable, *map(str, words)]
    peak_mb = float(subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout.split()[1])
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return f"{after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime:.1f} | {peak_mb:.0f}"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lengths", nargs="+", type=int, metavar="FRAMES")
    parser.add_argument("--all-frames", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="DIR", help="Keep the clips and models here, and reuse the clips.")
    args = parser.parse_args()
    flags = ["--all-frames"] if args.all_frames else []
    print("| frames | decoding, s | its memory, MB | whole run, s | its memory, MB | posed views | status |")
    print("|---|---|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as temporary:
        work = args.keep or Path(temporary)
        work.mkdir(parents=True, exist_ok=True)
        for length in args.lengths:
            clip = work / f"{length}.mp4"
            out = work / f"model-{length}"
            if not clip.exists():
                code = "import sys; from benchmarks.long_clip import *; write_clip(Path(sys.argv[1]), int(sys.argv[2]))"
                subprocess.run([sys.executable, "-c", code, clip, str(length)], check=True)
            decoding = measure("-c", DECODE, clip, *flags)
            whole = measure("-m", "gasfm_cli", "reconstruct", clip, "--out", out, "--overwrite", "--quiet", *flags)
            report = json.loads((out / "report.json").read_bytes())
            posed = f"{report['registered']:,} of {report['num_views']:,}"
            print(f"| {length:,} | {decoding} | {whole} | {posed} | {report['status']} |", flush=True)


if __name__ == "__main__":
    main()
