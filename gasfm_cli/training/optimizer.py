"""Adam, or Muon for the matrices inside the network and Adam for the rest."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from gasfm_cli.training.config import TrainConfig

MUON_MOMENTUM = 0.95
NEWTON_SCHULZ = (3.4445, -4.7750, 2.0315)


class StackedMuon(Optimizer):
    """Muon (Jordan et al., 2024) with the matrices of one shape orthogonalised together.

    torch's own takes them one at a time, which on hundreds of small matrices costs more than the
    forward and backward passes. Updates are scaled to Adam's size, so one rate serves both.
    """

    def __init__(self, matrices: Iterable[Tensor], weight_decay: float) -> None:
        by_shape = defaultdict(list)
        for matrix in matrices:
            by_shape[matrix.shape].append(matrix)
        super().__init__([{"params": group} for group in by_shape.values()], {"lr": 0.0, "weight_decay": weight_decay})

    @torch.no_grad()
    def step(self, closure: None = None) -> None:  # type: ignore[override]
        for group in self.param_groups:
            matrices = group["params"]
            gradients = torch.stack([torch.zeros_like(m) if m.grad is None else m.grad for m in matrices])
            momentum = self.state[matrices[0]].setdefault("momentum", torch.zeros_like(gradients))
            update = gradients.lerp(momentum.lerp_(gradients, 1 - MUON_MOMENTUM), MUON_MOMENTUM)
            tall = update.shape[1] > update.shape[2]
            update = (update.mT if tall else update) / (update.norm(dim=(1, 2), keepdim=True) + 1e-12)
            a, b, c = NEWTON_SCHULZ
            for _ in range(5):
                gram = update @ update.mT
                update = torch.baddbmm(update, torch.baddbmm(gram, gram, gram, beta=b, alpha=c), update, beta=a)
            torch._foreach_mul_(matrices, 1 - group["lr"] * group["weight_decay"])
            updates = (update.mT if tall else update).unbind()
            torch._foreach_add_(matrices, updates, alpha=-0.2 * update.shape[2] ** 0.5 * group["lr"])


def build_optimizers(network: nn.Module, config: TrainConfig) -> list[Optimizer]:
    parameters = list(network.parameters())
    if config.optimizer == "adam":
        return [torch.optim.AdamW(parameters, weight_decay=config.weight_decay, fused=True)]
    inner = {p for p in parameters if p.ndim == 2 and min(p.shape) >= 16}
    rest = torch.optim.AdamW([p for p in parameters if p not in inner], betas=(0.9, 0.98), weight_decay=0.0, fused=True)
    return [rest, StackedMuon([p for p in parameters if p in inner], config.weight_decay)] if inner else [rest]
