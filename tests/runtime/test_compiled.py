from concurrent.futures import ThreadPoolExecutor

from gasfm_cli.runtime import compiled
from gasfm_cli.runtime.compiled import on_all_cores


class ImpatientPool(ThreadPoolExecutor):
    """It turns a deadlock into an error."""

    def map(self, function, items):
        return super().map(function, items, timeout=20)


def test_nested_calls_do_not_wait_for_the_threads_that_they_hold(monkeypatch):
    with ImpatientPool(2) as pool:
        monkeypatch.setattr(compiled, "num_threads", lambda: 2)
        monkeypatch.setattr(compiled, "_pool", lambda _: pool)
        table = on_all_cores(lambda row: on_all_cores(lambda column: row * column, range(3)), range(4))
    assert table == [[row * column for column in range(3)] for row in range(4)]
