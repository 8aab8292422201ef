"""A small network that tells speakers apart. `tools/train_voice_encoder.py` makes its weights."""

from functools import cache

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.storage.files import ASSETS

WEIGHTS_FILE = ASSETS / "voice-encoder.safetensors"
BANDS, EMBEDDING = 80, 128


class VoiceEncoder(nn.Module):
    """From log-mel frames `(K, T, BANDS)` and their weights `(K, T)` to unit vectors `(K, D)`."""

    typical_frame: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.register_buffer("typical_frame", torch.zeros(BANDS))
        self.frames = nn.Sequential(
            nn.Linear(BANDS, 192), nn.ReLU(), nn.Linear(192, 256), nn.ReLU()
        )
        self.output = nn.Linear(256, EMBEDDING)

    def forward(self, frames: Tensor, weights: Tensor) -> Tensor:
        features = self.frames((frames - self.typical_frame) / 2)
        mean = torch.einsum("ktd,kt->kd", features, weights / (weights.sum(1, keepdim=True) + 1e-9))
        return F.normalize(self.output(mean), dim=-1)


@cache
def shipped_encoder() -> VoiceEncoder:
    with torch.random.fork_rng(devices=[]):
        encoder = VoiceEncoder()
    encoder.load_state_dict(load_file(WEIGHTS_FILE))
    return encoder.requires_grad_(False)
