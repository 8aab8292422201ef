"""A small network that tells speakers apart. `tools/train_voice_encoder.py` makes its weights."""

from functools import cache

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.storage.files import ASSETS

WEIGHTS_FILE = ASSETS / "voice-encoder.safetensors"
BANDS, EMBEDDING, AXES = 80, 64, 40

_AXES_WEIGHT = 0.13  # chosen on dev speakers


class VoiceEncoder(nn.Module):
    """From log-mel frames `(K, T, BANDS)` and their weights `(K, T)` to profiles `(K, D)`.

    A profile has two parts, which order chunks better together than alone: a learned embedding of
    unit length, and the mean frame along axes that set speakers apart.
    """

    typical_frame: Tensor
    axes: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("typical_frame", torch.zeros(BANDS))
        self.register_buffer("axes", torch.zeros(BANDS, AXES))
        self.frames = nn.Sequential(
            nn.Linear(BANDS, 192), nn.ReLU(), nn.Linear(192, 256), nn.ReLU()
        )
        self.output = nn.Linear(256, EMBEDDING)

    def forward(self, frames: Tensor, weights: Tensor) -> Tensor:
        along_axes = weighted_mean(frames, weights) @ self.axes
        return torch.cat([self.embed(frames, weights), _AXES_WEIGHT * along_axes], -1)

    def embed(self, frames: Tensor, weights: Tensor) -> Tensor:
        features = self.frames((frames - self.typical_frame) / 2)
        return F.normalize(self.output(weighted_mean(features, weights)), dim=-1)


def weighted_mean(frames: Tensor, weights: Tensor) -> Tensor:
    """Over time: `(K, T, D)` and `(K, T)` to `(K, D)`."""
    return torch.einsum("ktd,kt->kd", frames, weights) / (weights.sum(1, keepdim=True) + 1e-9)


@cache
def shipped_encoder() -> VoiceEncoder:
    with torch.random.fork_rng(devices=[]):
        encoder = VoiceEncoder()
    encoder.load_state_dict(load_file(WEIGHTS_FILE))
    return encoder.requires_grad_(False)
