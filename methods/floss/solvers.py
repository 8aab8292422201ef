"""Following the velocity from t = 0 to 1 (Sec. IV-D)."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from methods.errors import InputError
from methods.floss.flow import Velocity

CUSTOM_STEPS = (0.95, 4e-2, 9e-3, 9e-4, 1e-4)
"""The step sizes of the paper's 5-step schedule."""


def step_sizes(schedule: str, steps: int) -> Sequence[float]:
    """The sizes of the steps, which add up to 1."""
    if steps < 1:
        raise InputError(f"FLOSS needs at least 1 network evaluation, not {steps}")
    if schedule != "linear" and steps == len(CUSTOM_STEPS):
        return CUSTOM_STEPS
    if schedule == "custom":
        raise InputError(f"the custom schedule has {len(CUSTOM_STEPS)} steps, not {steps}")
    return [1 / steps] * steps


def euler(v: Velocity, x0: Tensor, sizes: Sequence[float]) -> Iterator[Tensor]:
    """Integrate eq. (7), dx = v(t, x) dt, and yield the state after each step."""
    x, t = x0, 0.0
    for size in sizes:
        x = x + size * v(x.new_full((len(x),), t), x)
        t += size
        yield x
