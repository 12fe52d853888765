"""A cached kernel is used for as long as its code is the same, and no longer."""

import importlib
import os
import subprocess
import sys
import threading
import time

import pytest

from gasfm_cli.runtime.kernels.ahead import compiling_ahead, loading_ahead
from tests.scenes import ROOT

SOURCES = {
    "__init__": "",
    "constants": "import numpy as np\nBASE = 1\nSCALE = 10 * BASE\nOFFSET = 100\nTABLE = np.array([1000])\nUNUSED = 5",
    "records": "from typing import NamedTuple\nclass Pair(NamedTuple):\n    first: int\n    second: int",
    "inner": """
from gasfm_cli.runtime.compiled import inlined, intrinsic
from edited.constants import SCALE

def _generate(context, builder, signature, arguments):
    return builder.add(arguments[0], arguments[0].type(20000))

@intrinsic
def shifted(_, x):
    return x(x), _generate

@inlined
def scaled(x, factor=1):
    return SCALE * x * factor  # a comment
""",
    "outer": """
from gasfm_cli.runtime.compiled import inlined
from edited.inner import scaled, shifted

@inlined
def helper(x):
    return shifted(scaled(x))
""",
    "kernels": """
from gasfm_cli.runtime.compiled import kernel
from edited import constants
from edited.constants import TABLE
from edited.outer import helper

@kernel
def total(pair):
    return helper(pair.first) + constants.OFFSET + TABLE[0]
""",
}
TOTAL = 21110


def forget_package():
    for name in [name for name in sys.modules if name.partition(".")[0] == "edited"]:
        del sys.modules[name]


def run():
    """The result of the kernel after a fresh import, and whether it came from the cache."""
    forget_package()
    total = importlib.import_module("edited.kernels").total
    result = total(importlib.import_module("edited.records").Pair(first=1, second=2))
    return result, total.num_compiled == 0


@pytest.fixture
def package(tmp_path, monkeypatch):
    """A package whose kernel has been compiled once."""
    folder = tmp_path / "edited"
    folder.mkdir()
    for name, source in SOURCES.items():
        (folder / f"{name}.py").write_text(source)
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "user"))
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python's own cache misses an edit within one second
    assert run() == (TOTAL, False)
    yield folder
    forget_package()


def cache_file(package):
    (file,) = package.parent.rglob("*.nbc")
    return file


def edit(package, module, old, new):
    assert old in SOURCES[module]
    (package / f"{module}.py").write_text(SOURCES[module].replace(old, new))


@pytest.mark.parametrize(
    ("module", "old", "new", "change"),
    [
        pytest.param("kernels", "TABLE[0]", "TABLE[0] + 1", 1, id="the kernel"),
        pytest.param("inner", "SCALE * x", "SCALE + x", 1, id="a helper's helper"),
        pytest.param("inner", "factor=1", "factor=2", 10, id="a default argument"),
        pytest.param("inner", "20000", "20001", 1, id="an intrinsic"),
        pytest.param("constants", "BASE = 1", "BASE = 2", 10, id="a derived constant"),
        pytest.param("constants", "OFFSET = 100", "OFFSET = 101", 1, id="a module's attribute"),
        pytest.param("constants", "[1000]", "[1001]", 1, id="an array"),
        pytest.param("records", "first: int\n    second", "second: int\n    first", 0, id="the order of fields"),
    ],
)
def test_an_edit_to_anything_that_a_kernel_reaches_recompiles_it(package, module, old, new, change):
    edit(package, module, old, new)
    assert run() == (TOTAL + change, False)
    assert run() == (TOTAL + change, True)


def test_comments_dates_and_unused_values_recompile_nothing(package):
    edit(package, "inner", "a comment", "another\n")
    edit(package, "constants", "UNUSED = 5", "UNUSED = 6")
    edit(package, "kernels", "@kernel", "\n\n@kernel")
    os.utime(package / "outer.py", (1, 1))
    assert run() == (TOTAL, True)


def test_another_process_uses_the_cache_without_importing_numba(package):
    program = "import sys; from edited.kernels import total; from edited.records import Pair\n"
    program += "print(total(Pair(1, 2)), 'numba' in sys.modules)"
    environment = os.environ | {"PYTHONHASHSEED": "7", "PYTHONPATH": str(package.parent)}
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=ROOT, env=environment, text=True)
    assert printed.split() == [str(TOTAL), "False"]


def test_a_cache_file_that_was_cut_short_is_replaced(package):
    os.truncate(cache_file(package), 500)
    assert run() == (TOTAL, False)
    assert run() == (TOTAL, True)


def test_a_new_kernel_can_call_one_that_came_from_the_cache(package):
    assert run() == (TOTAL, True)
    (package / "caller.py").write_text(
        "from gasfm_cli.runtime.compiled import kernel\nfrom edited.kernels import total\n"
        "@kernel\ndef twice(pair):\n    return 2 * total(pair)\n"
    )
    importlib.invalidate_caches()
    for num_compiled in (1, 0):
        twice = importlib.import_module("edited.caller").twice
        assert twice(importlib.import_module("edited.records").Pair(first=1, second=2)) == 2 * TOTAL
        assert twice.num_compiled == num_compiled
        forget_package()


@pytest.mark.parametrize("share", [0.1, 0.5, 0.9])
def test_a_cache_file_with_one_wrong_byte_is_replaced(package, share):
    file = cache_file(package)
    content = bytearray(file.read_bytes())
    content[int(share * len(content))] ^= 1
    file.write_bytes(content)
    assert run() == (TOTAL, False)
    assert run() == (TOTAL, True)


def test_the_users_cache_takes_what_the_package_cannot(package):
    file = cache_file(package)
    file.unlink()
    file.mkdir()
    assert run() == (TOTAL, False)
    assert list(file.parent.iterdir()) == [file]
    assert run() == (TOTAL, True)


def test_kernels_run_where_no_cache_can_be_written(package, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(package / "kernels.py"))
    assert run() == (TOTAL, False)
    assert run() == (TOTAL, False)


def test_a_worker_compiles_the_listed_kernels_and_skips_what_no_longer_fits(package):
    total = sys.modules["edited.kernels"].total
    pair = sys.modules["edited.records"].Pair(first=1.0, second=2)
    arguments = (pair._replace(first=1, second=2.5),)
    task_file = package / "tasks.jsonl"
    task_file.write_text("\n".join([total.task(arguments), total.task((pair,)), '["edited.gone:kernel"]', ""]))
    with compiling_ahead(num_cores=2, task_file=task_file):
        assert total(pair._replace(first=1, second=True)) == TOTAL  # the miss that starts the worker
        deadline = time.monotonic() + 120
        while not total.cache_entry(arguments).read() and time.monotonic() < deadline:
            time.sleep(0.05)
    compiled_here = total.num_compiled
    assert total(*arguments) == TOTAL
    assert total.num_compiled == compiled_here


def test_cached_kernels_are_loaded_ahead_and_no_other_is_compiled(package):
    forget_package()
    total = importlib.import_module("edited.kernels").total
    pair = importlib.import_module("edited.records").Pair(first=1, second=2)
    task_file = package / "tasks.jsonl"
    tasks = ['["edited.gone:kernel"]', total.task((pair._replace(second=2.5),)), total.task((pair,))]
    task_file.write_text("\n".join(tasks))
    with loading_ahead(task_file):
        for thread in threading.enumerate():
            if thread.name == "gasfm-kernels":
                thread.join()
    for file in package.rglob("*.nbc"):
        file.unlink()
    assert (total(pair), total.num_compiled) == (TOTAL, 0)
