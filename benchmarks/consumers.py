"""Open gasfm's outputs with the tools that users give them to: python benchmarks/consumers.py WORK

It reconstructs and exports examples/photos in the folder WORK. The Python tools go into environments of their own
there, and stay for the next run. COLMAP's program is the one on the PATH, or those named with --colmap. If there is
none, Debian's is installed, which needs root. Open3D, with which nerfstudio reads points, needs the system's libusb
(Debian's libusb-1.0-0). The exit status is 1 if any tool fails.
"""

import argparse
import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from PIL import ExifTags, Image

import gasfm_cli

HERE = Path(__file__).resolve().parent
PYCOLMAP_VERSIONS = ("3.11.1", "3.12.6", "3.13.0")
NERFSTUDIO = "nerfstudio==1.1.5"
# What its data parsers import. Its other requirements serve training and the viewer, and take gigabytes.
PARSER_NEEDS = (
    *("torch==2.13.0", "appdirs", "imageio", "jaxtyping", "matplotlib", "open3d", "opencv-python-headless"),
    *("packaging", "pillow", "rawpy", "requests", "rich", "scipy", "tensorboard", "viser==0.2.7"),
)
DOWNSCALES = 3
Check = tuple[str, list[object]]  # a name, and a command that must succeed


def run(*command: object) -> subprocess.CompletedProcess[str]:
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    environment["QT_QPA_PLATFORM"] = "offscreen"
    return subprocess.run(list(map(str, command)), env=environment, capture_output=True, text=True, check=False)


def install(*command: object) -> None:
    done = run(*command)
    if done.returncode:
        sys.exit(f"{' '.join(map(str, command))} failed:\n{done.stderr}")


def python_with(folder: Path, packages: tuple[str, ...], bare: str | None = None) -> Path:
    """The Python of an environment with `packages`, and with `bare` but not its requirements."""
    python = folder / "bin/python"
    if not (folder / "complete").exists():
        install(sys.executable, "-m", "venv", folder)
        install(python, "-m", "pip", "install", "--no-compile", *packages)
        if bare:
            install(python, "-m", "pip", "install", "--no-compile", "--no-deps", bare)
        (folder / "complete").touch()
    return python


def make_outputs(folder: Path) -> int:
    """From photos with GPS, one of them under a name that is not ASCII. Returns their number."""
    photos = folder / "photos"
    photos.mkdir(parents=True)
    for number, file in enumerate(sorted((HERE.parent / "examples/photos").glob("*.jpg"))[:8]):
        with Image.open(file) as image:
            exif = image.getexif()
            if number < 2:  # too few to place the model, but they fill the table of priors
                exif[ExifTags.IFD.GPSInfo] = {1: "N", 2: (48.0, 0.0, float(number)), 3: "E", 4: (2.0, 0.0, 0.0), 6: 9.0}
            image.save(photos / (file.name if number else "château.jpg"), exif=exif, quality=95)
    report = gasfm_cli.reconstruct(photos, folder / "model")
    for layout in ("splat", "nerfstudio"):
        gasfm_cli.export_model(folder / "model", photos, folder / layout, format=layout, downscales=DOWNSCALES)
    return report.registered


def colmap_checks(program: str, outputs: Path, scratch: Path) -> Iterator[Check]:
    name = " ".join(run(program, "help").stdout.split()[:2])
    (scratch / "mapped").mkdir(parents=True)
    database = ("--database_path", shutil.copyfile(outputs / "model/database.db", scratch / "database.db"))
    photos = ("--image_path", outputs / "photos")
    model = ("--input_path", outputs / "model")
    yield f"{name} opens the export", [program, "model_analyzer", "--path", outputs / "splat/sparse/0"]
    yield f"{name} maps the database", [program, "mapper", *database, *photos, "--output_path", scratch / "mapped"]
    yield f"{name} has made a model of it", [program, "model_analyzer", "--path", scratch / "mapped/0"]
    triangulate = [program, "point_triangulator", *database, *photos, *model, "--output_path", scratch / "mapped"]
    yield f"{name} triangulates the model with the database", triangulate


def all_checks(work: Path, programs: list[str], num_images: int) -> Iterator[Check]:
    outputs = work / "outputs"
    for number, program in enumerate(programs):
        yield from colmap_checks(program, outputs, outputs / f"colmap-{number}")
    reader = HERE / "consumer_readers.py"
    for version in PYCOLMAP_VERSIONS:
        python = python_with(work / f"pycolmap-{version}", (f"pycolmap=={version}",))
        yield f"pycolmap {version} reads the database and the models", [python, reader, "pycolmap", outputs, num_images]
    yield "gasfm's own pycolmap reads them", [sys.executable, reader, "pycolmap", outputs, num_images]
    python = python_with(work / "nerfstudio", PARSER_NEEDS, bare=NERFSTUDIO)
    yield f"{NERFSTUDIO} parses both exports at each size", [python, reader, "nerfstudio", outputs, num_images]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path, metavar="WORK", help="its subfolder `outputs` is replaced")
    parser.add_argument("--colmap", action="append", metavar="PROGRAM", help="may be given several times")
    options = parser.parse_args()
    if not options.colmap and not shutil.which("colmap"):
        install("apt-get", "install", "--yes", "--no-install-recommends", "colmap")
    work = options.work.resolve()
    shutil.rmtree(work / "outputs", ignore_errors=True)
    num_images = make_outputs(work / "outputs")
    failures = 0
    for name, command in all_checks(work, options.colmap or ["colmap"], num_images):
        done = run(*command)
        failures += done.returncode != 0
        print(f"FAILED: {name}\n{done.stderr[-1500:]}" if done.returncode else f"ok: {name}", flush=True)
    sys.exit(bool(failures))


if __name__ == "__main__":
    main()
