"""Following the velocity from t = 0 to 1. The paper takes Euler steps (Sec. IV-D)."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from torch import Tensor

from methods.errors import InputError
from methods.floss.flow import Velocity

CUSTOM_STEPS = (0.95, 4e-2, 9e-3, 9e-4, 1e-4)
"""The step sizes of the paper's 5-step schedule."""

Slope = Callable[[float, Tensor], Tensor]
"""v(t, x), with one time for the whole batch."""
Step = Callable[[Slope, float, Tensor, float], Tensor]
"""From v, a time t, the state at t and a step's size, to the state at the step's end."""


def euler(v: Slope, t: float, x: Tensor, size: float) -> Tensor:
    return x + size * v(t, x)


def midpoint(v: Slope, t: float, x: Tensor, size: float) -> Tensor:
    return x + size * v(t + size / 2, euler(v, t, x, size / 2))


def heun(v: Slope, t: float, x: Tensor, size: float) -> Tensor:
    first = v(t, x)
    return x + size / 2 * (first + v(t + size, x + size * first))


class Solver(NamedTuple):
    step: Step
    evaluations: int


SOLVERS = {"euler": Solver(euler, 1), "midpoint": Solver(midpoint, 2), "heun": Solver(heun, 2)}


def step_sizes(schedule: str, steps: int) -> Sequence[float]:
    """The sizes of the steps, which add up to 1."""
    if schedule != "linear" and steps == len(CUSTOM_STEPS):
        return CUSTOM_STEPS
    if schedule == "custom":
        raise InputError(f"the custom schedule has {len(CUSTOM_STEPS)} steps, not {steps}")
    return [1 / steps] * steps


def integrate(step: Step, v: Velocity, x0: Tensor, sizes: Sequence[float]) -> Iterator[Tensor]:
    """Follow eq. (7), dx = v(t, x) dt, and yield the state after each step."""

    def slope(t: float, x: Tensor) -> Tensor:
        return v(x.new_full((len(x),), t), x)

    x, t = x0, 0.0
    for size in sizes:
        x = step(slope, t, x, size)
        t += size
        yield x
