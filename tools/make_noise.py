"""Make a few recordings of noise into a varied folder to train on."""

import argparse
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np
import soundfile
from tqdm import tqdm

from benchmarks.audio import find_audio, read_audio, resample
from benchmarks.data.augment import equalise, synthetic_reverb
from benchmarks.data.base import Draws
from benchmarks.data.mixing import at_level
from benchmarks.storage.files import atomic_path

RATE, LENGTH = 16000, 5 * 16000
BABBLE_VOICES = range(8, 21)
"""With fewer, single voices stand out, and a network would learn to drop a quiet speaker."""

_EQUALISER_DB, _LEVEL_DB = 12, -35


def recorded(files: list[Path], draws: Draws) -> np.ndarray:
    """One recording or two, each up to half an octave higher or lower."""
    layers = []
    for _ in range(1 + draws.below(2)):
        rate = 100 * round(RATE / 100 * 2 ** draws.uniform(-0.5, 0.5))
        layers.append(_stretch(resample(_any_of(files, draws), RATE, rate), draws))
    return np.stack(layers)


def hiss(draws: Draws) -> np.ndarray:
    """Gaussian noise, from a little bluer than white to brown."""
    white = np.random.RandomState(draws.below(2**32)).standard_normal((1, LENGTH))
    hertz = np.fft.rfftfreq(LENGTH, 1 / RATE).clip(min=50)
    return np.fft.irfft(np.fft.rfft(white) * hertz ** draws.uniform(-1, 0.25))


def hum(draws: Draws) -> np.ndarray:
    """The harmonics of the mains, at 50 or 60 Hz."""
    phase = 2 * np.pi * (50 + 10 * draws.below(2)) * np.arange(LENGTH) / RATE
    slope = draws.uniform(0.5, 2)
    partials = [
        draws.uniform(0, 1) * number**-slope * np.sin(number * phase + draws.uniform(0, 2 * np.pi))
        for number in range(1, 60)
    ]
    return np.sum(partials, axis=0)[None]


def babble(speech: list[Path], draws: Draws) -> np.ndarray:
    """A crowd in a room."""
    count = BABBLE_VOICES[draws.below(len(BABBLE_VOICES))]
    voices = [_stretch(_any_of(speech, draws), draws) for _ in range(count)]
    return synthetic_reverb(np.stack(voices), RATE, draws)


def noises(files: list[Path], speech: list[Path], count: int) -> Iterator[tuple[str, np.ndarray]]:
    """About `count` names, each with its samples."""
    kinds: list[tuple[str, float, Callable[[Draws], np.ndarray]]] = [
        ("recorded", 0.6, partial(recorded, files)),
        ("hiss", 0.2, hiss),
        ("hum", 0.05, hum),
        ("babble", 0.15, partial(babble, speech)),
    ]
    for kind, share, make in kinds:
        for number in range(round(share * count)):
            draws = Draws("noise", kind, number)
            together = equalise(make(draws), RATE, _EQUALISER_DB, draws).sum(axis=0)
            yield f"{kind}-{number}", at_level(together, _LEVEL_DB, RATE)


def _any_of(files: list[Path], draws: Draws) -> np.ndarray:
    return at_level(read_audio(files[draws.below(len(files))], RATE)[0], _LEVEL_DB, RATE)


def _stretch(samples: np.ndarray, draws: Draws) -> np.ndarray:
    """`LENGTH` samples of a loop of them, which always hold the loudest."""
    start = int(np.abs(samples).argmax()) - draws.below(LENGTH)
    return samples.take(np.arange(start, start + LENGTH), mode="wrap")


def main() -> None:
    """Write the folder."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recordings", type=Path, help="a folder of noise that no test uses")
    parser.add_argument("--speech", type=Path, required=True, help="training speech, for babble")
    parser.add_argument("--count", type=int, default=2000, help="of files, each 5 s long")
    parser.add_argument("--out", type=Path, required=True, help="such as my-noise/train")
    flags = parser.parse_args()
    files, speech = find_audio(flags.recordings), find_audio(flags.speech)
    if not (files and speech):
        parser.error(f"{flags.speech if files else flags.recordings} has no audio")
    if flags.out.exists():
        parser.error(f"{flags.out} exists; name a new folder")
    made = noises(files, speech, flags.count)
    for name, samples in tqdm(made, total=flags.count, unit="file", disable=None):
        with atomic_path(flags.out / f"{name}.flac") as temporary:
            soundfile.write(temporary, samples.clip(-1, 1), RATE, format="FLAC")


if __name__ == "__main__":
    main()
