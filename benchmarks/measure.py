"""Run a command, and print its seconds and peak memory: python benchmarks/measure.py COMMAND...

It is a small process of its own because a child inherits the peak memory of its parent.
"""

import resource
import subprocess
import sys
import time

if __name__ == "__main__":
    started = time.perf_counter()
    subprocess.run(sys.argv[1:], stdout=sys.stderr, check=False)
    unit = 1 if sys.platform == "darwin" else 1024
    print(time.perf_counter() - started, resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * unit / 1e6)
