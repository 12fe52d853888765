"""The time of a run outside its work: python benchmarks/start_up.py INPUT

Python's bytecode is cached, as after `pip install`. Set PYTHONPATH to measure another release.
"""

from __future__ import annotations

import argparse
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple


class Seconds(NamedTuple):
    process: float
    work: float  # `seconds.total` of the report
    cpu: float  # of all threads and worker processes


def children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system


def run(source: Path, bytecode: Path, kernels: Path) -> Seconds:
    """With the two caches in the given folders."""
    environment = os.environ | {"PYTHONPYCACHEPREFIX": str(bytecode), "NUMBA_CACHE_DIR": str(kernels)}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)
    with tempfile.TemporaryDirectory() as out:
        command = [sys.executable, "-P", "-m", "gasfm_cli", "reconstruct", str(source), "--out", out]
        cpu_before = children_cpu_seconds()
        started = time.perf_counter()
        subprocess.run(command, env=environment, capture_output=True, check=True)
        process = time.perf_counter() - started
        work = json.loads(Path(out, "report.json").read_text(encoding="utf-8"))["seconds"]["total"]
    return Seconds(process, work, children_cpu_seconds() - cpu_before)


def measure(source: Path, rounds: int, first_run: bool) -> None:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        run(source, folder / "bytecode", folder / "kernels")  # fills both caches
        caches = [folder / (f"empty-{number}" if first_run else "kernels") for number in range(rounds)]
        runs = [run(source, folder / "bytecode", kernels) for kernels in caches]
    median = Seconds(*map(statistics.median, zip(*runs, strict=True)))
    print(f"Medians of {rounds}: process {median.process:.2f} s, work {median.work:.2f} s, CPU {median.cpu:.2f} s")


def list_kernels(source: Path) -> None:
    import gasfm_cli
    from gasfm_cli.runtime.kernels.ahead import USUAL_TASKS
    from gasfm_cli.runtime.kernels.kernel import loaded_tasks

    with tempfile.TemporaryDirectory() as out:
        gasfm_cli.reconstruct(source, out)
    USUAL_TASKS.write_text("".join(f"{task}\n" for task in loaded_tasks), encoding="utf-8")
    print(f"Wrote {len(loaded_tasks)} kernels to {USUAL_TASKS}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    parser.add_argument("--first-run", action="store_true", help="measure runs that have to compile the kernels")
    parser.add_argument("--rounds", type=int, help="7, or 1 with --first-run")
    parser.add_argument("--list-kernels", action="store_true", help="write the list that first runs compile ahead")
    arguments = parser.parse_args()
    if arguments.list_kernels:
        list_kernels(arguments.input)
    else:
        measure(arguments.input, arguments.rounds or (1 if arguments.first_run else 7), arguments.first_run)


if __name__ == "__main__":
    main()
