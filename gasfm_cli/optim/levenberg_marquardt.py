"""Levenberg-Marquardt, for any problem that can linearise itself and take a damped step.

    (J^T J + damping diag(J^T J)) step = -J^T r

The damping falls after a step that lowers the cost, and rises until one does.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

MAX_DAMPING = 100.0  # a step that still fails is too short to matter


class HasCost(Protocol):
    @property
    def cost(self) -> float: ...


class Limits(Protocol):
    @property
    def max_iterations(self) -> int: ...

    @property
    def tolerance(self) -> float: ...

    @property
    def damping(self) -> float: ...


State = TypeVar("State", bound=HasCost)
Proposal = tuple[float, Callable[[], State]]  # the fall in cost that a step promises, and a function that takes it
Stepper = Callable[[float], Proposal[State] | None]  # for a damping; None asks for more


def descend(state: State, linearize: Callable[[State], Stepper[State]], limits: Limits) -> State:
    damping = limits.damping
    for _ in range(limits.max_iterations):
        step_for = linearize(state)
        while True:
            proposal = step_for(damping)
            if proposal is not None:
                promised, take = proposal
                if not promised > 0.1 * limits.tolerance * state.cost and damping < 1e-3:
                    return state
                trial = take()
                if trial.cost < state.cost:
                    break
            damping = max(damping * 20, 1e-7)
            if damping > MAX_DAMPING:
                return state
        gain = 1 - trial.cost / state.cost
        state = trial
        damping = max(damping / 10, 1e-10)
        if gain < limits.tolerance:
            break
    return state
