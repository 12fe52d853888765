"""Keeping freed memory while features are found."""

import os
import platform
import subprocess
import sys

import pytest

# In a process of its own, since what the allocator has seen before changes what it does.
SCRIPT = """
import resource
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from gasfm_cli.runtime.allocator import keeping_freed_memory

def page_faults():
    before = resource.getrusage(resource.RUSAGE_THREAD).ru_minflt
    blocks = [b"x" * 10_000_000 for _ in range(15)]
    del blocks
    return resource.getrusage(resource.RUSAGE_THREAD).ru_minflt - before

def resident_pages():
    return int(Path("/proc/self/statm").read_text().split()[1])

with ThreadPoolExecutor(1) as thread:
    with keeping_freed_memory():
        print(*(thread.submit(page_faults).result() for _ in range(2)), resident_pages())
    thread.submit(page_faults).result()
    print(resident_pages())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc's allocator is tuned")
def test_freed_memory_is_used_again_in_the_block_and_given_back_after_it():
    untuned = {name: value for name, value in os.environ.items() if not name.startswith(("MALLOC_", "GLIBC_"))}
    done = subprocess.run([sys.executable, "-c", SCRIPT], env=untuned, capture_output=True, text=True, check=True)
    first_faults, second_faults, pages_within, pages_after = map(int, done.stdout.split())
    assert second_faults < first_faults / 10
    assert pages_after < 0.7 * pages_within
