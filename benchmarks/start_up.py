"""A whole run beside a bare import of torch, in turns: python benchmarks/start_up.py INPUT"""

from __future__ import annotations

import argparse
import json
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

ROUNDS = 7


def seconds(*arguments: str | Path) -> float:
    started = time.perf_counter()
    subprocess.run([sys.executable, *arguments], capture_output=True, check=True)
    return time.perf_counter() - started


def one_round(source: Path) -> tuple[float, float, float]:
    with tempfile.TemporaryDirectory() as out:
        process = seconds("-m", "gasfm_cli", "reconstruct", source, "--out", out)
        work = json.loads(Path(out, "report.json").read_text(encoding="utf-8"))["seconds"]["total"]
    return process, work, seconds("-c", "import torch")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("input", type=Path)
    source = parser.parse_args().input
    one_round(source)  # compiles the kernels
    process, work, torch = map(statistics.median, zip(*(one_round(source) for _ in range(ROUNDS)), strict=True))
    print(f"Medians of {ROUNDS}: gasfm {process:.2f} s, of which work {work:.2f} s; import torch {torch:.2f} s")


if __name__ == "__main__":
    main()
