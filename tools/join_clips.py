"""Turn short clips from many microphones into a folder of speakers that is fit to train on."""

import argparse
import csv
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import soundfile
from scipy.ndimage import maximum_filter1d
from tqdm import tqdm

from benchmarks.audio import find_audio, read_audio, subfolders
from benchmarks.data.mixing import at_level
from benchmarks.storage.files import atomic_path, digest_of, write_text
from methods.errors import InputError

RATE, FRAME = 16000, 320
LEAST_RANGE_DB = 30
"""Of a clip's loud frames over its quiet ones. With less, its noise would be learned as speech."""
FILE_SECONDS, LEAST_SECONDS = 12, 4

_CLIPPED, _MOST_CLIPPED_SAMPLES = 0.99, 10
_PAUSE_FRAMES, _LEVEL_DB = 20, -30


def clips_by_speaker(source: Path) -> dict[str, list[Path]]:
    """Those of a Common Voice release, in any languages, or else of each subfolder."""
    if not (tables := sorted(source.rglob("validated.tsv"))):
        return {str(folder): find_audio(folder) for folder in subfolders(source)}
    clips = defaultdict(list)
    for table in tables:
        rows = pd.read_csv(table, sep="\t", quoting=csv.QUOTE_NONE, usecols=["client_id", "path"])
        for speaker, name in zip(rows.client_id, rows.path, strict=True):
            if (path := table.parent / "clips" / name).exists():
                clips[speaker].append(path)
    return clips


def screened(samples: np.ndarray) -> np.ndarray | None:
    """At a common level, with no pause over 0.4 s. None if it is clipped, noisy or empty."""
    frames = samples[: len(samples) // FRAME * FRAME].reshape(-1, FRAME)
    power = np.square(frames, dtype=np.float64).mean(axis=1)
    if not power.any() or np.count_nonzero(np.abs(samples) > _CLIPPED) > _MOST_CLIPPED_SAMPLES:
        return None
    quiet, loud = np.percentile(power[power > 0], [10, 95])  # digital silence hides the noise
    if quiet > (floor := loud * 10 ** (-LEAST_RANGE_DB / 10)):
        return None
    return at_level(frames[maximum_filter1d(power, _PAUSE_FRAMES) > floor].ravel(), _LEVEL_DB, RATE)


def joined(clips: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
    """Whole clips, in stretches of `FILE_SECONDS` or more. The last may be shorter."""
    pending = np.zeros(0, np.float32)
    for clip in clips:
        if len(pending := np.concatenate([pending, clip])) >= FILE_SECONDS * RATE:
            yield pending
            pending = pending[:0]
    if len(pending) >= LEAST_SECONDS * RATE:
        yield pending


def join_clips(sources: Iterable[Path], out: Path) -> list[float]:
    """Write `out/SPEAKER/`, each with the names of its clips, and return each speaker's seconds."""
    speakers: dict[str, list[Path]] = defaultdict(list)
    for source in sources:
        for speaker, paths in clips_by_speaker(source).items():
            speakers[speaker] += paths
    seconds = []
    for paths in tqdm(speakers.values(), unit="speaker", disable=None):
        kept = {path.name: clip for path in sorted(paths) if (clip := _usable(path)) is not None}
        if files := list(joined(kept.values())):
            folder = out / digest_of(list(kept))[:12]
            write_text(folder / "clips.txt", "".join(f"{name}\n" for name in kept))
            for number, samples in enumerate(files):
                with atomic_path(folder / f"{folder.name}-{number}.flac") as temporary:
                    soundfile.write(temporary, samples.clip(-1, 1), RATE, format="FLAC")
            seconds.append(sum(map(len, files)) / RATE)
    return seconds


def _usable(path: Path) -> np.ndarray | None:
    try:
        return screened(read_audio(path, RATE)[0])
    except InputError as error:
        tqdm.write(f"left out: {error}")
        return None


def main() -> None:
    """Write the folder, and say how much it holds."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sources", type=Path, nargs="+", help="Common Voice, or speakers' folders")
    parser.add_argument("--out", type=Path, required=True, help="such as my-corpus/train-more")
    flags = parser.parse_args()
    if missing := [path for path in flags.sources if not path.is_dir()]:
        parser.error(f"{missing[0]} is not a folder")
    if flags.out.exists():
        parser.error(f"{flags.out} exists; name a new folder")
    seconds = join_clips(flags.sources, flags.out)
    print(f"{sum(seconds) / 3600:.2f} hours of {len(seconds)} speakers are in {flags.out}")


if __name__ == "__main__":
    main()
