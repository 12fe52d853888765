"""A kernel is called like the Python function that it was made from."""

import gc
import json
import pickle
import pkgutil
import sys
import tracemalloc
from typing import NamedTuple

import numba
import numpy as np
import pytest

from gasfm_cli.runtime.compiled import kernel
from gasfm_cli.runtime.kernels.ahead import USUAL_TASKS
from gasfm_cli.runtime.kernels.kernel import Kernel
from gasfm_cli.runtime.kernels.signatures import example_of, signature_of


class Pair(NamedTuple):
    values: np.ndarray
    count: int


@kernel
def weighted_sum(matrix, factor=2):
    total = 0.0
    for i in range(matrix.shape[0]):
        for j in range(matrix.shape[1]):
            total += factor * (i + 3 * j) * matrix[i, j]
    return total


@kernel
def repacked(pair, nothing):
    return Pair(np.full(pair.count, 7, np.int32), pair.count), pair.values, pair.values[1:], nothing is None


@kernel
def checked(count):
    if count < 0:
        raise ValueError("negative")
    return np.zeros(count)


MATRIX = np.arange(24.0).reshape(4, 6)
MATRICES = [MATRIX, MATRIX.T, MATRIX[::-1, ::2], MATRIX.astype(np.uint8), np.broadcast_to(MATRIX[0], (4, 6))]


@pytest.mark.parametrize("matrix", MATRICES, ids=signature_of)
def test_each_layout_and_dtype_gets_its_own_code(matrix):
    assert weighted_sum(matrix) == weighted_sum.function(matrix.astype(float))
    assert signature_of(example_of(signature_of(matrix))) == signature_of(matrix)


@kernel
def shuffled(cube):
    for i in range(-cube.shape[0], cube.shape[0]):
        cube[i, np.uint8(1), -1] += cube[-1, np.int32(-2), np.uint64(0)] + 0.5
        cube[i][0, 1] = cube[0, i % 3][i]
    return cube


@pytest.mark.parametrize("dtype", [np.float32, np.int16])
def test_elements_are_addressed_and_converted_as_in_numpy(dtype):
    cube = np.arange(24, dtype=dtype).reshape(2, 3, 4)
    np.testing.assert_array_equal(shuffled(cube.copy()), shuffled.function(cube))


def test_keywords_and_numpy_numbers():
    assert weighted_sum(factor=np.float32(0.5), matrix=MATRIX) == weighted_sum(MATRIX) / 4


def test_results_keep_their_types_and_outlive_the_arguments():
    values = np.arange(100_000.0)
    made, same, part, is_none = repacked(Pair(values, 3), None)
    assert same is values
    del values, same
    gc.collect()
    assert (type(made), made.values.dtype, made.values.tolist(), made.count) == (Pair, np.int32, [7, 7, 7], 3)
    assert is_none is True
    np.testing.assert_array_equal(part, np.arange(1.0, 100_000.0))


def test_calls_leak_neither_references_nor_memory():
    pair = Pair(np.arange(1000.0), 1000)
    repacked(pair, None)
    held = (pair, pair.values, Pair, np.ndarray)
    references = list(map(sys.getrefcount, held))
    tracemalloc.start()
    try:
        for _ in range(1000):
            repacked(pair, None)
        num_bytes = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert list(map(sys.getrefcount, held)) == references
    assert num_bytes < 30_000


@pytest.mark.parametrize(
    ("count", "error"), [(-1, ValueError), (2**59, MemoryError), (2**70, OverflowError), ("3", TypeError)]
)
def test_errors_reach_the_caller(count, error):
    with pytest.raises(error):
        checked(count)
    assert checked(2).tolist() == [0.0, 0.0]


def test_a_kernel_is_pickled_by_name():
    assert pickle.loads(pickle.dumps(checked)) is checked


def test_a_callers_own_numba_code_can_use_what_was_lowered_for_a_kernel():
    checked.compile((2,), checked.cache_entry((2,)))
    assert numba.njit(lambda count: checked(count).sum() + np.zeros(count).size)(5) == 5


def test_most_kernels_that_are_compiled_ahead_still_exist():
    """If not, run `python benchmarks/start_up.py examples/photos --list-kernels`."""

    def fits(task):
        name, *signatures = json.loads(task)
        try:
            found = pkgutil.resolve_name(name)
            arguments = list(map(example_of, signatures))
        except (ImportError, AttributeError, TypeError):
            return False
        return isinstance(found, Kernel) and found.function.__code__.co_argcount == len(arguments)

    assert np.mean([fits(task) for task in USUAL_TASKS.read_text().splitlines()]) > 0.75
