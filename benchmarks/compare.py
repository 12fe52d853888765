"""gasfm beside COLMAP's global and incremental mappers, on the same tracks or the same raw database.

    python benchmarks/compare.py SCENES [--plot FILE.svg]
    python benchmarks/compare.py --generated 50 200 [--kind drone]
    python benchmarks/compare.py CAPTURES [--only NAME ...]

A capture is a folder with `database.db`, and `reference/` or `positions.tsv`: see capture_score.py.
Each run is a process of its own. Run nothing else meanwhile.
"""

from __future__ import annotations

import argparse
import json
import sys
import tempfile
from collections import Counter
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np
from capture_runs import compare_captures
from capture_score import is_capture, read_capture
from launch import METHODS, launch

from gasfm_cli import GasfmError, InputError, evaluate, read_tracks
from gasfm_cli.io.dataset import SceneEntry, list_scenes
from gasfm_cli.training.export import generate_folder
from gasfm_cli.training.generator import SceneOptions

LARGE_OBS = 50_000


@dataclass
class Run:
    scene: str
    method: str
    views: int
    observations: int
    wall_s: float
    peak_mb: float
    seconds: dict[str, float] = field(default_factory=dict)  # per stage, and the total
    status: str | None = None
    solved: bool = False  # 95% of the views registered, and a pose AUC at 5 degrees of 80
    auc1: float = 0.0
    auc5: float = 0.0
    error_px: float | None = None

    @property
    def work_s(self) -> float:
        return self.seconds.get("total", np.nan)


Results = dict[str, dict[str, Run]]  # by scene, then by method


def run_method(entry: SceneEntry, method: str, out: Path) -> Run:
    outcome = launch(method, entry.path, out)
    tracks = read_tracks(entry.path)
    run = Run(entry.name, method, tracks.num_views, tracks.num_obs, outcome.wall_s, outcome.peak_mb)
    run.seconds, run.status = outcome.seconds, outcome.status
    if outcome.has_model:
        score = evaluate(out, entry.path)
        run.auc1, run.auc5, run.error_px = score.auc["1"], score.auc["5"], score.reprojection_error_px
        run.solved = score.registered >= 0.95 * score.num_views and run.auc5 >= 80
    return run


def rival(runs: dict[str, Run]) -> Run | None:
    """The faster of COLMAP's mappers that solve the scene, where gasfm solves it too."""
    solved = [run for run in runs.values() if run.solved and run.method != "gasfm"]
    return min(solved, key=lambda run: run.work_s) if solved and "gasfm" in runs and runs["gasfm"].solved else None


def print_summary(results: Results, methods: list[str]) -> None:
    print("\n| method | solved | AUC 1° | AUC 5° | work, s | process, s | most memory, MB |\n" + "|---" * 7 + "|")
    stages: dict[str, Counter[str]] = {method: Counter() for method in methods}
    for method in methods:
        runs = [runs[method] for runs in results.values()]
        solved, auc1, auc5, work, wall = np.nansum([(r.solved, r.auc1, r.auc5, r.work_s, r.wall_s) for r in runs], 0)
        print(
            f"| {method} | {solved:.0f} of {len(runs)} | {auc1 / len(runs):.1f} | {auc5 / len(runs):.1f} "
            f"| {work:.1f} | {wall:.1f} | {max(run.peak_mb for run in runs):.0f} |"
        )
        for run in runs:
            stages[method].update(run.seconds)
    print()
    for method, seconds in stages.items():
        print(f"{method}:", ", ".join(f"{name} {value:.2f} s" for name, value in seconds.most_common()))
    pairs = [(runs["gasfm"], other) for runs in results.values() if (other := rival(runs))]
    for name, large in ((f"{LARGE_OBS:,} observations or more", True), ("smaller", False)):
        ratios = [
            (other.work_s / own.work_s, other.work_s / own.wall_s)
            for own, other in pairs
            if (own.observations >= LARGE_OBS) == large
        ]
        if ratios:
            work, wall = np.exp(np.log(ratios).mean(axis=0))
            print(f"Speed-up on {len(ratios)} scenes, {name}: {work:.1f} in work, {wall:.1f} with our start-up")


def plot(results: Results, path: Path) -> None:
    from matplotlib import rcParams
    from matplotlib.figure import Figure

    rcParams["svg.fonttype"] = "none"
    figure = Figure(figsize=(7.5, 4.2), layout="constrained")
    axes = figure.subplots()
    for method, label, time, marker, colour in (
        ("global", "COLMAP global", "work_s", "s", "#e69f00"),
        ("incremental", "COLMAP incremental", "work_s", "^", "#cc79a7"),
        ("gasfm", "gasfm, whole process", "wall_s", "D", "#56b4e9"),
        ("gasfm", "gasfm", "work_s", "o", "#0072b2"),
    ):
        runs = [runs[method] for runs in results.values() if method in runs]
        x, y = [run.observations for run in runs], [getattr(run, time) for run in runs]
        fill = [colour if run.solved else "white" for run in runs]
        axes.scatter(x, y, 22, marker=marker, facecolors=fill, edgecolors=colour, label=label)
    axes.set(xscale="log", yscale="log", xlabel="observations", ylabel="seconds (hollow: not solved)")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path)


def list_entries(folder: Path, only: list[str] | None) -> list[SceneEntry]:
    """The scenes and captures that have a reference."""
    entries = [entry for entry in list_scenes(folder) if not only or entry.name in only]
    entries = [entry for entry in entries if is_capture(entry.path) or entry.reference()]
    if missing := sorted(set(only or ()) - {entry.name for entry in entries}):
        raise InputError(f"{folder}: has no scene or capture with a reference named {', '.join(missing)}.")
    return entries


def compare_scenes(entries: list[SceneEntry], methods: list[str], store: Path | None) -> Results:
    """`store` keeps the runs, and supplies those of the methods not asked for."""
    results: Results = {}
    for record in json.loads(store.read_text()) if store and store.exists() else ():
        results.setdefault(record["scene"], {})[record["method"]] = Run(**record)
    with tempfile.TemporaryDirectory() as out:
        run_method(entries[0], "gasfm", Path(out) / "warm-up")  # compiles the kernels
    print("| scene | views | observations | method | solved | AUC 1° | AUC 5° | px | work, s | process, s | MB |")
    print("|---" * 11 + "|")
    for entry in entries:
        for method in methods:
            with tempfile.TemporaryDirectory() as out:
                r = results.setdefault(entry.name, {})[method] = run_method(entry, method, Path(out) / "model")
            print(
                f"| {r.scene} | {r.views} | {r.observations:,} | {method} | {'yes' if r.solved else 'no'} "
                f"| {r.auc1:.1f} | {r.auc5:.1f} | {r.error_px or np.nan:.3f} "
                f"| {r.work_s:.2f} | {r.wall_s:.2f} | {r.peak_mb:.0f} |",
                flush=True,
            )
        if store:
            store.write_text(json.dumps([asdict(run) for runs in results.values() for run in runs.values()]))
    results = {entry.name: results[entry.name] for entry in entries}
    print_summary(results, [method for method in METHODS if all(method in runs for runs in results.values())])
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    source = parser.add_mutually_exclusive_group(required=True)
    source.add_argument("scenes", type=Path, nargs="?", help="a folder of scenes with reference poses, or of captures")
    source.add_argument("--generated", type=int, nargs="+", metavar="VIEWS", help="1,000 observations per view")
    parser.add_argument("--kind", default="drone", help="of the generated scenes")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="of the scenes or captures")
    parser.add_argument("--methods", nargs="+", choices=METHODS, default=list(METHODS))
    parser.add_argument("--json", type=Path, help="keep the runs here; those of methods not asked for are reused")
    parser.add_argument("--plot", type=Path, help="for scenes; needs the extra [benchmarks]")
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        work = Path(folder)
        for views in args.generated or ():
            options = SceneOptions(kind=args.kind, num_views=views, obs_per_view=1000, noise_px=0.5, outlier_rate=0.01)
            generate_folder(work / "scenes", 1, views, options, False, lambda _: None)
        entries = list_entries(args.scenes or work / "scenes", args.only)
        if not entries:
            parser.error("no scene has reference poses")
        if all(is_capture(entry.path) for entry in entries):
            if args.plot:
                parser.error("--plot is for scenes, not captures")
            compare_captures([read_capture(entry.path) for entry in entries], args.methods, args.json)
            return
        results = compare_scenes([entry for entry in entries if entry.reference()], args.methods, args.json)
    if args.plot:
        plot(results, args.plot)


if __name__ == "__main__":
    try:
        main()
    except GasfmError as error:
        sys.exit(f"Error: {error}")
