"""Fit the axes along which `separate` compares voices, by linear discriminant analysis.

The shipped ones come from the study's part of LibriSpeech's `train-clean-100`.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.linalg import eigh

from benchmarks.audio import find_audio, read_audio
from benchmarks.recordings.voice_profiles import AXES_FILE, mean_cepstra

RATE = 16000
CLIP = 2 * RATE
LEAST_VOICED_SECONDS = 0.3


def clip_cepstra(speaker: Path) -> np.ndarray:
    """The mean cepstrum `(N, D)` of each clip of one speaker."""
    found = []
    for file in find_audio(speaker):
        speech = read_audio(file, RATE)[0]
        for start in range(0, len(speech) - CLIP, CLIP):
            voices = mean_cepstra(speech[None, start : start + CLIP] / speech.std(), RATE)
            if voices.seconds[0] > LEAST_VOICED_SECONDS:
                found.append(voices.profiles[0])
    return np.array(found)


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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("speakers", type=Path, help="such as corpora/LibriSpeech/train-clean-100")
    parser.add_argument("--out", type=Path, default=AXES_FILE)
    arguments = parser.parse_args()
    folders = sorted(folder for folder in arguments.speakers.iterdir() if folder.is_dir())
    speakers = [clips for clips in map(clip_cepstra, folders) if len(clips)]
    header = f"From tools/fit_voice_axes.py, on {len(speakers)} speakers. A column is an axis."
    np.savetxt(arguments.out, fit_axes(speakers), "%.4f", header=header)


if __name__ == "__main__":
    main()
