"""The share of a run in which all cores are busy, on made-up clocks."""

from types import SimpleNamespace

from gasfm_cli.runtime import core_meter
from gasfm_cli.runtime.core_meter import CoreMeter, CoreUsage


def test_only_intervals_in_which_nearly_all_cores_work_count_as_busy(monkeypatch):
    now = SimpleNamespace(wall_s=50.0, cpu_s=7.0)
    clocks = SimpleNamespace(perf_counter=lambda: now.wall_s, process_time=lambda: now.cpu_s)
    monkeypatch.setattr(core_meter, "time", clocks)
    meter = CoreMeter(num_cores=4)
    for seconds, busy_cores in [(1, 1), (3, 4), (2, 3), (4, 3.5)]:
        now.wall_s += seconds
        now.cpu_s += seconds * busy_cores
        usage = meter.sample()
    assert usage == CoreUsage(count=4, mean_busy=3.3, all_busy_share=0.7)
