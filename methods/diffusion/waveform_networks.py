"""Waveform networks around NCSN++. The process and the loss never leave the time domain.

Both map a state `(B, K, L)`, its times `(B,)` and the mixture `(B, L)` to `(B, K, L)`.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from methods.diffusion.ncsnpp import NCSNpp
from methods.diffusion.sde import MixingSde
from methods.diffusion.settings import DiffusionSettings
from methods.layers.projection import p_perp
from methods.layers.spectral import Stft, power
from methods.permutations import best_permutation, pairwise_squared_error

_EXPONENT = 0.5
_FACTOR = 0.15


def compress(spectrum: Tensor) -> Tensor:
    """0.15·|X|^0.5, with the phase kept."""
    return _FACTOR * power(spectrum, _EXPONENT)


def expand(spectrum: Tensor) -> Tensor:
    """Undo `compress`."""
    return power(spectrum / _FACTOR, 1 / _EXPONENT)


class _SpectralNetwork(nn.Module):
    """An STFT, and a U-Net over planes of any number of frames and bins."""

    def __init__(
        self, settings: DiffusionSettings, inputs: int, outputs: int, *, divide_by_time: bool
    ) -> None:
        super().__init__()
        self.stft = Stft(settings.frame, settings.hop, window="hann", normalized=False)
        self.tail = settings.frame - settings.hop
        self.patch = settings.patch_bins
        self.unet = NCSNpp(
            settings, inputs * self.patch, outputs * self.patch, divide_by_time=divide_by_time
        )

    def analyze(self, signals: Tensor) -> Tensor:
        """`(B, C, L)` to `(B, C, T, F)`, padded so that the last samples lie in whole frames."""
        return self.stft(F.pad(signals, (0, self.tail)))

    def predict(self, planes: list[Tensor], t: Tensor) -> Tensor:
        """Run the U-Net on real planes `(B, *, T, F)`, and return to their precision."""
        image = torch.cat(planes, 1)
        frames, bins = image.shape[-2:]
        stride = self.unet.stride
        image = F.pad(image, (0, -bins % (stride * self.patch), 0, -frames % stride))
        folded = image.unflatten(3, (-1, self.patch)).movedim(4, 2).flatten(1, 2)
        output = self.unet(folded, t).unflatten(1, (-1, self.patch)).movedim(2, 4).flatten(3)
        return output[..., :frames, :bins].to(image.dtype)


class SpectrumNetwork(_SpectralNetwork):
    """DiffSep's network: compressed spectra in, compressed spectra out."""

    def __init__(self, settings: DiffusionSettings, sources: int, *, divide_by_time: bool) -> None:
        super().__init__(settings, 2 * sources + 2, 2 * sources, divide_by_time=divide_by_time)

    def forward(self, x: Tensor, t: Tensor, mixture: Tensor) -> Tensor:
        spectra = compress(self.analyze(torch.cat([x, mixture[:, None]], 1)))
        real, imaginary = self.predict([spectra.real, spectra.imag], t).chunk(2, 1)
        return self.stft.inverse(expand(torch.complex(real, imaginary)), x.shape[-1])


class MaskNetwork(_SpectralNetwork):
    """An estimate of μ_t that a small U-Net learns in minutes; not a published design.

    For each source and bin, the U-Net predicts a Gaussian belief about P⊥S: its mean as a complex
    mask on the mixture Y, and its log variance relative to |Y / K|². A Wiener gain then weighs
    that belief against the state, so neither noise nor phase has to pass through the U-Net.
    Beliefs may come in any order: each goes to the source of the state that it matches best.
    """

    def __init__(self, settings: DiffusionSettings, sources: int, sde: MixingSde) -> None:
        super().__init__(settings, 3 * sources + 1, 3 * sources, divide_by_time=False)
        self.sde = sde
        self.window_energy = 3 * settings.frame / 8

    def forward(self, x: Tensor, t: Tensor, mixture: Tensor) -> Tensor:
        _, sources, length = x.shape
        decay = self.sde.decay(t)[:, 1, None, None, None]
        noise = self.sde.variance(t)[:, 1, None, None, None]
        state, y = self.analyze(p_perp(x)), self.analyze(mixture[:, None])

        # In training, the loudest bins of the state give the answer away even near t = 1. In
        # sampling they do not, so the state fades out there and the U-Net must use the mixture.
        fade = (1 - t[:, None, None, None]) ** 2
        unit_state = state * (decay**2 / sources + noise).rsqrt()
        aligned = fade * compress(unit_state) * power(y, 0).conj()
        planes = [aligned.real, aligned.imag, aligned.abs(), compress(y).abs()]
        real, imaginary, log_variance = self.predict(planes, t).chunk(3, 1)

        belief = decay * torch.complex(real, imaginary) * y
        order = _closest_order(state, belief)[..., None, None]
        belief, log_variance = (each.take_along_dim(order, 1) for each in (belief, log_variance))

        snr = (decay * y.abs() / sources) ** 2 / (noise * self.window_energy)
        gain = torch.sigmoid(log_variance + torch.log(snr + 1e-8))
        estimate = self.stft.inverse(belief + gain * (state - belief), length)
        return mixture[:, None] / sources + p_perp(estimate)


def _closest_order(state: Tensor, belief: Tensor) -> Tensor:
    """The belief `(B, K)` that goes with each source of the state. Both are `(B, K, T, F)`."""
    state, belief = (torch.view_as_real(each.detach()).flatten(2) for each in (state, belief))
    return best_permutation(pairwise_squared_error(state, belief))[1]
