"""Levenberg-Marquardt, for any problem that can linearise itself and take a damped step.

    (J^T J + damping diag(J^T J)) step = -J^T r

The damping falls after a step that lowers the cost, and rises until one does.

A robust loss enters as weights, which overstate its curvature. The steps then fall short, and gain more than they
promised. So each step is stretched by the factor that would have been best for the one before.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

MAX_DAMPING = 100.0  # a step that still fails is too short to matter
MAX_STRETCH = 1.7  # at 2, a step would gain nothing in the directions whose curvature is right
MAX_GAIN_OVER_PROMISE = 3.0  # any more comes from points that are still settling, and says nothing of the cameras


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
# The fall in cost that a step promises, and a function that takes the step times a stretch.
Proposal = tuple[float, Callable[[float], State]]
Stepper = Callable[[float], Proposal[State] | None]  # for a damping; None asks for more


def _best_stretch(stretch: float, share_of_promise: float) -> float:
    """From the parabola along a step that was taken with `stretch`, and gained this share of its promise."""
    curvature = (2 * stretch - share_of_promise) / stretch**2
    return 1 / min(max(curvature, 1 / MAX_STRETCH), 1.0)


def descend(state: State, linearize: Callable[[State], Stepper[State]], limits: Limits) -> State:
    damping = limits.damping
    stretch = 1.0
    for _ in range(limits.max_iterations):
        step_for = linearize(state)
        has_failed = False
        while True:
            proposal = step_for(damping)
            if proposal is not None:
                promised, take = proposal
                if not promised > 0.1 * limits.tolerance * state.cost and damping < 1e-3:
                    return state
                trial = take(stretch)
                if trial.cost < state.cost:
                    break
            has_failed = True
            if stretch > 1:
                stretch = 1.0
                continue
            damping = max(damping * 20, 1e-7)
            if damping > MAX_DAMPING:
                return state
        gain = state.cost - trial.cost
        if min(gain, MAX_GAIN_OVER_PROMISE * promised) <= limits.tolerance * state.cost:
            return trial
        state = trial
        stretch = 1.0 if has_failed else _best_stretch(stretch, gain / promised)
        damping = max(damping / (3 if has_failed else 10), 1e-10)
    return state
