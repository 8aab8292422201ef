"""The short-time Fourier transform and magnitude compression, always in full precision."""

from typing import Literal

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.errors import InputError

EPS = 1e-8


def squared_magnitude(spectrum: Tensor) -> Tensor:
    """|X|² + ε. The ε keeps the slope of every root of it finite at zero."""
    return spectrum.real.square() + spectrum.imag.square() + EPS


def power_gain(squared: Tensor, exponent: float) -> Tensor:
    """The factor that raises a magnitude to `exponent`, given its square."""
    return (squared.log() * ((exponent - 1) / 2)).exp()


def power(spectrum: Tensor, exponent: float) -> Tensor:
    """Raise the magnitude to `exponent` and keep the phase: X·(|X|² + ε)^((p − 1)/2)."""
    return spectrum * power_gain(squared_magnitude(spectrum), exponent)


class Stft(nn.Module):
    """An STFT with centred frames and zero padding that inverts exactly, at any length.

    Args:
        frame: The window's length in samples.
        hop: The step between frames in samples, at most half a frame.
        window: The periodic window.
        normalized: Scale the window to unit L2 norm, so that white noise keeps its variance.
    """

    window: Tensor

    def __init__(
        self,
        frame: int,
        hop: int,
        window: Literal["hamming", "hann", "sqrt_hann"] = "hamming",
        normalized: bool = True,
    ) -> None:
        super().__init__()
        if not 0 < 2 * hop <= frame:
            raise InputError(f"the STFT hop ({hop}) must be at most half the frame ({frame})")
        if 32 * hop < frame:
            raise InputError(f"the STFT hop ({hop}) must be at least 1/32 of the frame ({frame})")
        self.frame, self.hop, self.bins = frame, hop, frame // 2 + 1
        weights = torch.hamming_window(frame) if window == "hamming" else torch.hann_window(frame)
        if window == "sqrt_hann":
            weights = weights.sqrt()
        if normalized:
            weights = weights / weights.norm()
        self.register_buffer("window", weights, persistent=False)

    def forward(self, signal: Tensor) -> Tensor:
        """`(..., L)` to complex `(..., T, F)`."""
        spectrum: Tensor = torch.fft.rfft(self.frames(signal))
        return spectrum

    def frames(self, signal: Tensor) -> Tensor:
        """`(..., L)` to windowed frames `(..., T, frame)`, with T = ⌈L / hop⌉ + 1.

        The last frame is centred at or past the end, so no sample rests on a window's tail alone.
        """
        left = self.frame // 2
        right = self.frame - left + -signal.shape[-1] % self.hop
        return F.pad(signal, (left, right)).unfold(-1, self.frame, self.hop) * self.window

    def inverse(self, spectrum: Tensor, length: int) -> Tensor:
        """Complex `(..., T, F)` to `(..., length)`, by weighted overlap-add."""
        frames = torch.fft.irfft(spectrum, self.frame) * self.window
        weights = self.window.square().expand(spectrum.shape[-2], -1)
        keep = slice(self.frame // 2, self.frame // 2 + length)
        return self._overlap_add(frames)[..., keep] / self._overlap_add(weights)[keep]

    def _overlap_add(self, frames: Tensor) -> Tensor:
        """Sum frames `(..., T, frame)` at their offsets, one hop-long piece of each at a time."""
        pieces = F.pad(frames, (0, -self.frame % self.hop)).split(self.hop, -1)
        shifted = [F.pad(piece, (0, 0, i, len(pieces) - 1 - i)) for i, piece in enumerate(pieces)]
        return sum(shifted[1:], shifted[0]).flatten(-2)
