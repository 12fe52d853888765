"""What can happen while the network runs."""

from __future__ import annotations

from gasfm_cli.scene.findings import FindingKind, Severity

GPU_FAILED = FindingKind(
    "gpu-failed",
    Severity.NOTE,
    cause="The network ran on the CPU, since it failed on {device} ({error}).",
    remedy="Free the GPU's memory or check its driver, or give --device cpu.",
)
