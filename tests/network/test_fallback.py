"""A GPU that fails, faked by torch's `meta` device, which holds no data."""

import pytest
import torch

from gasfm_cli import reconstruct
from gasfm_cli.network import device
from gasfm_cli.network.inference import TorchPredictor
from gasfm_cli.network.weights_header import shipped_weights
from tests.photos import found


@pytest.fixture(autouse=True)
def failing_gpu(monkeypatch):
    monkeypatch.setattr(device, "pick_device", lambda name: torch.device("cpu" if name == "cpu" else "meta"))


@pytest.mark.parametrize(
    ("method", "options"),
    [("__init__", {}), ("forward", {}), ("optimized", {"strategy": "paper", "fine_tune": 1})],
)
def test_a_gpu_that_fails_gives_the_cpus_result_with_one_note(scene, tmp_path, monkeypatch, method, options):
    original = getattr(TorchPredictor, method)
    failures = []

    def run_out_of_memory(self, *arguments):
        if (arguments[1] if method == "__init__" else self.device).type == "meta":
            failures.append(method)
            raise torch.OutOfMemoryError("CUDA out of memory.")
        return original(self, *arguments)

    monkeypatch.setattr(TorchPredictor, method, run_out_of_memory)
    report = reconstruct(scene.tracks, tmp_path / "auto", weights=shipped_weights(), **options)
    on_cpu = reconstruct(scene.tracks, tmp_path / "cpu", weights=shipped_weights(), device="cpu", **options)
    assert [finding.figures["error"] for finding in found(report, "gpu-failed")] == ["CUDA out of memory."]
    assert failures == [method]
    assert not found(on_cpu, "gpu-failed")
    assert report.mean_error_px == pytest.approx(on_cpu.mean_error_px)


def test_a_gpu_that_the_user_named_is_not_replaced(scene, tmp_path):
    with pytest.raises(RuntimeError):
        reconstruct(scene.tracks, tmp_path / "out", weights=shipped_weights(), device="cuda")
