"""Separating files and folders into a file for each speaker, one recording at a time."""

import logging
import os
import unicodedata
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from pathlib import Path

import numpy as np

from benchmarks.audio import find_audio, open_audio
from benchmarks.separation.output_files import SUFFIXES, read_stamp, stamp_for, write_sources
from benchmarks.separation.separator import BLOCK_FRAMES, Recording, Separator
from benchmarks.separation.turns import as_rttm, find_turns
from benchmarks.separation.voices import passages
from benchmarks.storage.files import digest_of, file_digest, locked, write_text
from benchmarks.storage.text import readable
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class FileSeparator:
    """Separates recordings into `out`. The other fields are flags of `benchmarks.separate`."""

    separator: Separator
    out: Path
    channel: int | None
    format: str
    rttm: bool
    overwrite: bool

    def separate_all(self, inputs: Sequence[Path]) -> int:
        """Return the number of recordings. If some fail, do the others and raise `InputError`."""
        self.separator.separate_chunk(np.ones(1, np.float32), 16000, 0)  # a wrong NFE fails once
        if self.out.exists() and not self.out.is_dir():
            raise InputError(f"{self.out}: not a folder")

        faults: list[str] = []
        found: list[tuple[Path, Path]] = []
        for path in inputs:
            with _noting(faults, path, log=len(inputs) > 1):
                found += _list_recordings(path)
        names = self._without_outputs(_distinct_names(found))
        total = len(names) + len(faults)

        originals = set(map(os.path.realpath, names))
        if names:
            with locked(self.out):
                for path, name in names.items():
                    with _noting(faults, path, log=total > 1):
                        outputs = self._outputs(name, SUFFIXES[self.format])
                        _check_replaceable(outputs, originals)
                        self._separate(path, outputs)
                        self._tell_turns(path, name, outputs[: self.separator.outputs])
        if faults:
            raise InputError(faults[0] if total == 1 else f"{len(faults)} of {total} inputs failed")
        return total

    def _outputs(self, name: Path, suffix: str) -> list[Path]:
        ends = [f"s{k + 1}" for k in range(self.separator.outputs)]
        ends += ["noise"] * self.separator.removes_noise
        return [self.out / f"{name}_{end}{suffix}" for end in ends]

    def _without_outputs(self, names: dict[Path, Path]) -> dict[Path, Path]:
        """Drop what an earlier run made from the other inputs, as a second `*.wav` names it."""
        outputs = {
            os.path.realpath(output)
            for name in names.values()
            for suffix in SUFFIXES.values()
            for output in self._outputs(name, suffix)
        }
        ours = {path for path in names if os.path.realpath(path) in outputs and read_stamp(path)}
        return {path: name for path, name in names.items() if path not in ours}

    def _separate(self, path: Path, outputs: list[Path]) -> None:
        with open_audio(path, self.channel) as reader:
            made_from = [file_digest(path), self.channel, self.separator.digest]
            if self.format != "wav":  # the stamps of float WAV files have never named their format
                made_from.append(self.format)
            stamp, former = (stamp_for(digest_of(made_from), version) for version in (2, 1))
            found = [None if self.overwrite else read_stamp(each) for each in outputs]
            if set(found) == {former}:
                logger.info("%s: already separated, by an older release; see --overwrite", path)
                return
            if not (wanted := {k: each for k, each in enumerate(outputs) if found[k] != stamp}):
                logger.info("%s: already separated", path)
                return
            if not self.overwrite and (taken := list(filter(os.path.lexists, wanted.values()))):
                raise InputError(
                    f"{taken[0]}: exists, and was not made from {path} with these flags; "
                    "use --overwrite or another --out"
                )
            # Reading costs little beside separating, so damage near the end is found first.
            deque(reader.blocks(BLOCK_FRAMES), maxlen=0)
            info = reader.info if self.channel is None else replace(reader.info, channels=1)
            recording = Recording(partial(reader.blocks, BLOCK_FRAMES), info, str(path))
            sources = self.separator.stream(recording, self.out)
            gain = write_sources(wanted, sources, info.sample_rate, info.frames, stamp, self.format)
        if gain < 1:
            lowered = -20 * np.log10(gain)
            logger.info("%s: all voices were lowered by %.2f dB, so that none clips", path, lowered)
        logger.info("%s: wrote %s", path, ", ".join(map(str, wanted.values())))

    def _tell_turns(self, path: Path, name: Path, outputs: list[Path]) -> None:
        with ExitStack() as stack:
            readers = [stack.enter_context(open_audio(each)) for each in outputs]
            blocks = map(np.vstack, zip(*(r.blocks(BLOCK_FRAMES) for r in readers), strict=True))
            turns = find_turns(passages(blocks, readers[0].info.sample_rate))
        times = [
            f"s{k} for {sum(n for _, n in own):.1f} s" for k, own in enumerate(turns, 1) if own
        ]
        count = ["no speech", "one speaker: ", f"{len(times)} speakers: "][min(len(times), 2)]
        logger.info("%s: %s%s", path, count, ", ".join(times))
        if not self.rttm:
            return
        rttm, text = self.out / f"{name}.rttm", as_rttm(readable(name.as_posix()), turns)
        if rttm.exists() and not self.overwrite and rttm.read_bytes() != text.encode():
            raise InputError(f"{rttm}: exists, with other turns; use --overwrite or another --out")
        write_text(rttm, text)


def _list_recordings(path: Path) -> list[tuple[Path, Path]]:
    """A file itself, or the audio below a folder without the outputs of earlier runs.

    Each comes with the name of its outputs below the output folder, without `_s1.wav`.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        return [(path, Path(path.stem))]
    files = [file for file in find_audio(path) if read_stamp(file) is None]
    if not files:
        raise InputError(f"{path}: holds no audio to separate")
    return [(file, file.relative_to(path).with_name(file.stem)) for file in files]


def _distinct_names(recordings: Iterable[tuple[Path, Path]]) -> dict[Path, Path]:
    """Drop repeats of a file, and lengthen the names that several share."""
    by_file: dict[str, tuple[Path, Path]] = {}
    for path, name in recordings:
        by_file.setdefault(os.path.realpath(path), (path, name))
    names = dict(by_file.values())
    groups: dict[str, dict[Path, Path]] = {}
    for path, name in names.items():
        groups.setdefault(_key(name), {})[path] = name

    taken = set(groups)
    for group in (group for group in groups.values() if len(group) > 1):
        for longer in _longer_names(group):
            if len(free := set(map(_key, longer)) - taken) == len(group):
                break
        taken |= free
        names.update(zip(group, longer, strict=True))
    return names


def _longer_names(group: dict[Path, Path]) -> Iterator[list[Path]]:
    """With their extension, or else with the folder where the name starts, or else a number."""
    yield [Path(f"{name}_{path.suffix[1:]}") for path, name in group.items()]
    yield [path.parents[len(name.parts) - 1].resolve().name / name for path, name in group.items()]
    for first in count(1):
        yield [Path(f"{name}_{number}") for number, name in enumerate(group.values(), first)]


def _key(name: Path) -> str:
    """Equal for names that macOS or Windows would take for one."""
    return unicodedata.normalize("NFC", str(name)).casefold()


def _check_replaceable(outputs: list[Path], originals: set[str]) -> None:
    """Refuse what not even `--overwrite` may replace."""
    for output in outputs:
        if os.path.realpath(output) in originals:
            raise InputError(f"{output}: is both an input and an output; use another --out")
        if output.is_dir():
            raise InputError(f"{output}: is a folder; use another --out")


@contextmanager
def _noting(faults: list[str], path: Path, *, log: bool) -> Iterator[None]:
    """Add a fault with `path` to `faults`, and go on."""
    try:
        yield
    except InputError as error:
        faults.append(str(error))
    except OSError as error:
        faults.append(f"{error.filename or path}: {error.strerror or error}")
    else:
        return
    if log:
        logger.error("error: %s", faults[-1])
