"""Separating files and folders into a file for each voice, one recording at a time."""

import logging
import os
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache, partial
from pathlib import Path

import numpy as np

from benchmarks.audio import open_audio
from benchmarks.recordings.output_files import SUFFIXES, read_stamp, stamp_for, write_sources
from benchmarks.recordings.output_names import (
    InputFile,
    list_recordings,
    with_distinct_names,
    without_outputs,
)
from benchmarks.recordings.separator import FORMER_DEFAULT, Separator, former_digest
from benchmarks.recordings.turns import as_rttm, turns_in
from benchmarks.storage.files import digest_of, file_digest, locked, write_text
from benchmarks.storage.text import readable
from methods.errors import InputError

_BLOCK_FRAMES = 2**16

logger = logging.getLogger(__name__)


def separate_files(
    inputs: Sequence[Path],
    out: Path,
    *,
    method: str | None = None,
    nfe: int | None = None,
    checkpoint: Path | None = None,
    seed: int = 0,
    channel: int | None = None,
    device: str | None = None,
    format: str = "wav",
    rttm: bool = False,
    overwrite: bool = False,
) -> int:
    """Separate each recording into `out`, and return their number.

    The arguments are the flags of `python -m benchmarks.separate`.

    Raises:
        InputError: Some inputs failed. The others have been done.
    """
    separator = Separator.load(method, nfe, checkpoint, seed, device)
    separator.separate_chunk(np.ones(1, np.float32), 16000, 0)  # a wrong NFE fails here, once
    if out.exists() and not out.is_dir():
        raise InputError(f"{out}: not a folder")

    former = None if method or checkpoint else cache(partial(former_digest, nfe, seed))
    faults: list[str] = []
    found: list[InputFile] = []
    for path in inputs:
        with _noting(faults, path, log=len(inputs) > 1):
            found += list_recordings(path)
    recordings = without_outputs(with_distinct_names(found), out, separator.num_sources)
    total = len(recordings) + len(faults)

    originals = {os.path.realpath(recording.path) for recording in recordings}
    if recordings:
        with locked(out):
            for recording in recordings:
                with _noting(faults, recording.path, log=total > 1):
                    outputs = recording.outputs(out, separator.num_sources, SUFFIXES[format])
                    _check_replaceable(outputs, originals)
                    _separate_file(
                        separator, recording.path, outputs, channel, format, overwrite, former
                    )
                    listing = out / f"{recording.name}.rttm" if rttm else None
                    _tell_turns(recording, outputs, listing, overwrite)
    if faults:
        raise InputError(faults[0] if total == 1 else f"{len(faults)} of {total} inputs failed")
    return total


def _separate_file(
    separator: Separator,
    path: Path,
    outputs: list[Path],
    channel: int | None,
    kind: str,
    overwrite: bool,
    former: Callable[[], str] | None,
) -> None:
    """`former` gives the digest of an earlier default, whose finished outputs are kept too."""
    with open_audio(path, channel) as reader:
        contents = file_digest(path)

        def stamp_of(system: str) -> str:
            return stamp_for(digest_of([contents, channel, system, *[kind] * (kind != "wav")]))

        stamp = stamp_of(separator.digest)
        wanted = {
            k: output
            for k, output in enumerate(outputs)
            if overwrite or read_stamp(output) != stamp
        }
        if not wanted:
            logger.info("%s: already separated", path)
            return
        if not overwrite and (taken := list(filter(os.path.lexists, wanted.values()))):
            if former and set(map(read_stamp, outputs)) == {stamp_of(former())}:
                logger.info(
                    "%s: already separated by %s, the former default; --overwrite does it again",
                    path,
                    FORMER_DEFAULT,
                )
                return
            raise InputError(
                f"{taken[0]}: exists, and was not made from {path} with these flags; "
                "use --overwrite or another --out"
            )
        # Reading costs little beside separating, so damage near the end is found first.
        deque(reader.blocks(_BLOCK_FRAMES), maxlen=0)
        rate, frames = reader.info.sample_rate, reader.info.frames
        blocks = separator.stream(reader.blocks(_BLOCK_FRAMES, 0, frames), rate, frames, str(path))
        if (gain := write_sources(wanted, blocks, rate, frames, stamp, kind)) < 1:
            lowered = -20 * np.log10(gain)
            logger.info("%s: all voices were lowered by %.2f dB, so that none clips", path, lowered)
    logger.info("%s: wrote %s", path, ", ".join(map(str, wanted.values())))


def _tell_turns(
    recording: InputFile, outputs: list[Path], rttm: Path | None, overwrite: bool
) -> None:
    turns = turns_in(outputs)
    times = (f"s{k} for {sum(n for _, n in own):.1f} s" for k, own in enumerate(turns, 1))
    logger.info("%s: by their loudness, the voices speak: %s", recording.path, ", ".join(times))
    if rttm:
        text = as_rttm(readable(recording.name.name), turns)
        if rttm.exists() and not overwrite and rttm.read_bytes() != text.encode():
            raise InputError(f"{rttm}: exists, with other turns; use --overwrite or another --out")
        write_text(rttm, text)


def _check_replaceable(outputs: list[Path], originals: set[str]) -> None:
    """Refuse what not even `--overwrite` may replace."""
    for output in outputs:
        if os.path.realpath(output) in originals:
            raise InputError(f"{output}: is both an input and an output; use another --out")
        if output.is_dir():
            raise InputError(f"{output}: is a folder; use another --out")


@contextmanager
def _noting(faults: list[str], path: Path, *, log: bool = False) -> Iterator[None]:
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
