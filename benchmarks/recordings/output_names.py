"""Which recordings a list of files and folders means, and what their outputs are called."""

import os
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import count
from pathlib import Path

from benchmarks.audio import find_audio
from benchmarks.recordings.output_files import SUFFIXES, read_stamp
from methods.errors import InputError


@dataclass(frozen=True)
class InputFile:
    """An input, and the name of its outputs below the output folder, without `_s1.wav`."""

    path: Path
    name: Path

    def outputs(self, out: Path, num_sources: int, suffix: str) -> list[Path]:
        return [out / f"{self.name}_s{k + 1}{suffix}" for k in range(num_sources)]


def list_recordings(path: Path) -> list[InputFile]:
    """A file itself, or the audio below a folder without the outputs of earlier runs."""
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [InputFile(path, Path(path.stem))]
    files = [file for file in find_audio(path) if read_stamp(file) is None]
    if not files:
        raise InputError(f"{path}: holds no audio to separate")
    return [InputFile(file, file.relative_to(path).with_name(file.stem)) for file in files]


def with_distinct_names(recordings: Iterable[InputFile]) -> list[InputFile]:
    """Drop repeats of a file, and lengthen the names that several share.

    They gain their extension, or failing that their folder's name, or failing that a number.
    """
    by_file: dict[str, InputFile] = {}
    for recording in recordings:
        by_file.setdefault(os.path.realpath(recording.path), recording)
    groups: dict[str, list[InputFile]] = {}
    for recording in by_file.values():
        groups.setdefault(_key(recording.name), []).append(recording)

    taken = set(groups)
    renamed: dict[InputFile, Path] = {}
    for group in (group for group in groups.values() if len(group) > 1):
        names = next(names for names in _longer_names(group) if _are_free(names, taken))
        taken.update(map(_key, names))
        renamed.update(zip(group, names, strict=True))
    return [InputFile(each.path, renamed.get(each, each.name)) for each in by_file.values()]


def without_outputs(recordings: list[InputFile], out: Path, num_sources: int) -> list[InputFile]:
    """Drop what an earlier run made from the other inputs, as a second `*.wav` would name it."""
    outputs = {
        os.path.realpath(path)
        for each in recordings
        for suffix in SUFFIXES.values()
        for path in each.outputs(out, num_sources, suffix)
    }
    return [
        each
        for each in recordings
        if os.path.realpath(each.path) not in outputs or read_stamp(each.path) is None
    ]


def _longer_names(group: list[InputFile]) -> Iterable[list[Path]]:
    yield [Path(f"{each.name}_{each.path.suffix[1:]}") for each in group]
    yield [_with_folder(each) for each in group]
    for first in count(1):
        yield [Path(f"{each.name}_{number}") for number, each in enumerate(group, first)]


def _with_folder(recording: InputFile) -> Path:
    """The name, after that of the folder where it starts."""
    folder = recording.path.parents[len(recording.name.parts) - 1]
    return folder.resolve().name / recording.name


def _are_free(names: list[Path], taken: set[str]) -> bool:
    keys = set(map(_key, names))
    return len(keys) == len(names) and not keys & taken


def _key(name: Path) -> str:
    """Equal for names that macOS or Windows would take for one."""
    return unicodedata.normalize("NFC", str(name)).casefold()
