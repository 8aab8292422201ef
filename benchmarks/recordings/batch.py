"""Separating files and folders into WAV files, one recording at a time."""

import logging
import os
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import numpy as np

from benchmarks.audio import open_audio
from benchmarks.recordings.output_names import (
    InputFile,
    list_recordings,
    with_distinct_names,
    without_outputs,
)
from benchmarks.recordings.separator import Separator
from benchmarks.recordings.wav import read_stamp, stamp_for, write_sources
from benchmarks.storage.files import digest_of, file_digest, locked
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
                    outputs = recording.outputs(out, separator.num_sources)
                    _check_replaceable(outputs, originals)
                    _separate_file(separator, recording.path, outputs, channel, overwrite)
    if faults:
        raise InputError(faults[0] if total == 1 else f"{len(faults)} of {total} inputs failed")
    return total


def _separate_file(
    separator: Separator, path: Path, outputs: list[Path], channel: int | None, overwrite: bool
) -> None:
    with open_audio(path, channel) as reader:
        stamp = stamp_for(digest_of([file_digest(path), channel, separator.digest]))
        wanted = {
            k: output
            for k, output in enumerate(outputs)
            if overwrite or read_stamp(output) != stamp
        }
        if not wanted:
            logger.info("%s: already separated", path)
            return
        for output in wanted.values():
            if os.path.lexists(output) and not overwrite:
                raise InputError(
                    f"{output}: exists, and was not made from {path} with these flags; "
                    "use --overwrite or another --out"
                )
        # Reading costs little beside separating, so damage near the end is found first.
        deque(reader.blocks(_BLOCK_FRAMES), maxlen=0)
        rate, frames = reader.info.sample_rate, reader.info.frames
        blocks = separator.stream(reader.blocks(_BLOCK_FRAMES, 0, frames), rate, frames, str(path))
        write_sources(wanted, blocks, rate, frames, stamp)
    logger.info("%s: wrote %s", path, ", ".join(map(str, wanted.values())))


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
