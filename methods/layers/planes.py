"""Complex spectra `(..., F)` as real planes `(..., 2, F)`: the real parts, then the imaginary.

Arithmetic on planes is vectorised and can be compiled; on complex tensors it is neither.
"""

import torch
from torch import Tensor

from methods.layers.spectral import EPS, power_gain


def to_planes(spectrum: Tensor) -> Tensor:
    return torch.stack([spectrum.real, spectrum.imag], -2)


def to_complex(planes: Tensor) -> Tensor:
    return torch.complex(*planes.unbind(-2))


def product(one: Tensor, other: Tensor) -> Tensor:
    """The complex product."""
    (a, b), (c, d) = one.unbind(-2), other.unbind(-2)
    return torch.stack([a * c - b * d, a * d + b * c], -2)


def conjugate(planes: Tensor) -> Tensor:
    real, imaginary = planes.unbind(-2)
    return torch.stack([real, -imaginary], -2)


def squared_magnitude(planes: Tensor) -> Tensor:
    """|X|² + ε, as `(..., 1, F)`."""
    real, imaginary = planes.chunk(2, -2)
    return real.square() + imaginary.square() + EPS


def power(planes: Tensor, exponent: float) -> Tensor:
    """Raise the magnitude to `exponent` and keep the phase."""
    return planes * power_gain(squared_magnitude(planes), exponent)


def widened(values: Tensor) -> Tensor:
    """A network's output, at single precision or better."""
    return values.to(torch.promote_types(values.dtype, torch.float32))
