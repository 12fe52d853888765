import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from gasfm_cli.runtime import compiled
from gasfm_cli.runtime.compiled import on_all_cores


@pytest.fixture
def pool(monkeypatch):
    """One thread beside the caller."""
    with ThreadPoolExecutor(1) as pool:
        monkeypatch.setattr(compiled, "num_threads", lambda: 2)
        monkeypatch.setattr(compiled, "_pool", lambda _: pool)
        yield pool


def test_items_run_side_by_side_and_nested_calls_stay_in_their_thread(pool):
    both = threading.Barrier(2, timeout=20)

    def row(number):
        both.wait()
        assert set(on_all_cores(lambda _: threading.get_ident(), range(3))) == {threading.get_ident()}
        return number**2

    assert on_all_cores(row, range(4)) == [0, 1, 4, 9]


def test_a_busy_pool_is_not_waited_for(pool):
    done = threading.Event()
    busy = pool.submit(done.wait, 20)
    assert on_all_cores(abs, [-1, -2]) == [1, 2]
    done.set()
    assert busy.result()


def test_the_error_of_the_first_item_that_fails_is_raised(pool):
    both = threading.Barrier(2, timeout=20)

    def fail(number):
        both.wait()
        raise ValueError(number)

    with pytest.raises(ValueError, match="0"):
        on_all_cores(fail, range(2))
