"""Train the encoder with which `separate` compares voices. It takes about a minute on one core.

The shipped one has heard the subset `long` of LibriSpeech's `train-clean-100`.
"""

import argparse
from pathlib import Path

import numpy as np
import torch
from safetensors.torch import save_file
from scipy import fft
from scipy.linalg import eigh
from torch import Tensor, nn
from torch.nn import functional as F

from benchmarks.audio import find_audio, read_audio, resample
from benchmarks.data.draws import Draws
from benchmarks.recordings.voice_encoder import (
    AXES,
    BANDS,
    EMBEDDING,
    WEIGHTS_FILE,
    VoiceEncoder,
    weighted_mean,
)
from benchmarks.recordings.voice_profiles import FLOOR, log_mels, loudness, spectra

RATE = 16000
HEARD_RATES = (14000, 15000, 17000, 18000)
"""A speaker who is resampled to one of these, and so changes pitch, counts as another speaker."""
FILES_OF_A_SPEAKER = 8
CLIP_FRAMES = 80
STEPS, BATCH, DRAWN_FRAMES = 700, 128, 32
TELEPHONE_SHARE, TELEPHONE_BANDS = 0.1, 59

Speaker = tuple[Tensor, Tensor]
"""Frames `(T, BANDS)` and their weights `(T,)`."""


def read_speech(folder: Path) -> np.ndarray:
    """Some of a speaker's files one after another, each at unit power."""
    files = Draws(folder.name).shuffled(find_audio(folder))[:FILES_OF_A_SPEAKER]
    return np.concatenate([(speech := read_audio(file, RATE)[0]) / speech.std() for file in files])


def framed(speech: np.ndarray) -> Speaker:
    magnitudes, power = spectra(speech[None])
    return torch.from_numpy(log_mels(magnitudes)[0]), torch.from_numpy(loudness(power)[0])


def clip_means(speaker: Speaker) -> np.ndarray:
    """The mean frame `(N, BANDS)` of each clip."""
    frames, weights = (each.unfold(0, CLIP_FRAMES, CLIP_FRAMES) for each in speaker)
    return weighted_mean(frames.mT, weights)[weights.mean(1) > 0.3].numpy()


def fit_axes(speakers: list[np.ndarray]) -> np.ndarray:
    """Axes `(D, D)` as columns, from the clips `(N, D)` of each speaker.

    Each is scaled so that one speaker's variance along it is the share of all its variance that
    lies between speakers. An axis that only follows the words then counts for nothing.
    """
    within = np.cov(np.concatenate([clips - clips.mean(axis=0) for clips in speakers]).T)
    between = np.cov(np.array([clips.mean(axis=0) for clips in speakers]).T)
    ratios, axes = eigh(between, within)
    scaled: np.ndarray = axes * np.sqrt(ratios.clip(0) / (1 + ratios))
    return scaled


def disturbed(clips: Tensor) -> Tensor:
    """Clips `(B, T, BANDS)` with another microphone, a leak of the next, and some by telephone."""
    ripples = torch.cos(
        torch.pi * torch.arange(1, 7)[:, None] * (torch.arange(BANDS) + 0.5) / BANDS
    )
    power = (clips + 0.15 * torch.randn(len(clips), 1, 6) @ ripples).softmax(-1)
    power = power + power.roll(1, 0) * 10 ** (-1 - 3 * torch.rand(len(clips), 1, 1))
    power[torch.rand(len(clips)) < TELEPHONE_SHARE, :, TELEPHONE_BANDS:] = 0
    logs = (power + FLOOR * power.amax(-1, keepdim=True)).log()
    return logs - logs.mean(-1, keepdim=True)


def train_embedding(encoder: VoiceEncoder, speakers: list[Speaker], steps: int = STEPS) -> None:
    """Learn to name the speaker of a clip, by a softmax with a margin (Wang et al., 2018)."""
    frames, weights = (torch.cat(each) for each in zip(*speakers, strict=True))
    lengths = torch.tensor([len(each) for each, _ in speakers])
    starts = lengths.cumsum(0) - lengths
    encoder.typical_frame.copy_(frames.mean(0))
    centres = nn.Parameter(0.1 * torch.randn(len(speakers), EMBEDDING))
    optimizer = torch.optim.AdamW([*encoder.parameters(), centres], weight_decay=0.5)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, 6e-3, steps, pct_start=0.1)
    for _ in range(steps):
        who = torch.multinomial(lengths.sqrt(), BATCH, replacement=True)
        first = starts[who] + (torch.rand(BATCH) * (lengths[who] - CLIP_FRAMES)).long()
        drawn = first[:, None] + torch.randint(CLIP_FRAMES, (BATCH, DRAWN_FRAMES))
        cosines = encoder.embed(disturbed(frames[drawn]), weights[drawn]) @ F.normalize(centres).T
        optimizer.zero_grad()
        F.cross_entropy(20 * (cosines - 0.15 * F.one_hot(who, len(speakers))), who).backward()
        optimizer.step()
        schedule.step()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speakers", type=Path, help="such as corpora/LibriSpeech/train-clean-100")
    parser.add_argument("--out", type=Path, default=WEIGHTS_FILE)
    arguments = parser.parse_args()
    speech = [read_speech(each) for each in sorted(arguments.speakers.iterdir()) if each.is_dir()]
    real = [framed(each) for each in speech]
    shifted = [framed(resample(each, RATE, rate)) for each in speech for rate in HEARD_RATES]

    torch.manual_seed(0)
    encoder = VoiceEncoder()
    train_embedding(encoder, [each for each in real + shifted if len(each[0]) > CLIP_FRAMES])
    to_cepstra = fft.dct(np.eye(BANDS), norm="ortho")[:, 1 : AXES + 1]
    clips = [clip_means(each) @ to_cepstra for each in real if len(each[0]) >= CLIP_FRAMES]
    encoder.axes.copy_(torch.from_numpy(to_cepstra @ fit_axes([c for c in clips if len(c)])))
    save_file({name: each.half() for name, each in encoder.state_dict().items()}, arguments.out)


if __name__ == "__main__":
    main()
