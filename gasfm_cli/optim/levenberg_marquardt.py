"""Levenberg-Marquardt, for any problem that can linearise itself and take a damped step."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

MAX_DAMPING = 100.0  # a step that still fails is too short to matter
MAX_CG_ITERATIONS, CG_TOLERANCE = 150, 1e-5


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


def conjugate_gradients(
    multiply: Callable[[np.ndarray], np.ndarray], precondition: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray
) -> np.ndarray:
    x, remainder, direction = np.zeros_like(rhs), rhs.copy(), precondition(rhs)
    size = first_size = np.einsum("i,i", remainder, direction)
    for _ in range(MAX_CG_ITERATIONS):
        if not size > CG_TOLERANCE * first_size:
            break
        image = multiply(direction)
        length = size / np.einsum("i,i", direction, image)
        x += length * direction
        remainder -= length * image
        preconditioned = precondition(remainder)
        size, previous = np.einsum("i,i", remainder, preconditioned), size
        direction = preconditioned + size / previous * direction
    return x
