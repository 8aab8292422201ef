"""Float32 WAV files, written block by block and stamped with what they were made from.

libsndfile would put the time in the header and hide why a write failed, and SciPy cannot stream.
"""

import errno
import os
import re
import shutil
import struct
from collections.abc import Iterable, Mapping
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from benchmarks.storage.files import atomic_path

MAX_RIFF_BYTES = 2**32 - 1
"""Larger files are RF64, the 64-bit form of WAV."""

_STAMP_VERSION = 1
_STAMP = re.compile(rb"(?:RIFF|RF64).*?ICMT.{4}(floss-bench separate v\d+ \w+)\0", re.DOTALL)
_UNSTATED = 2**32 - 1


def stamp_for(digest: str) -> str:
    """The comment that marks a file as an output, and says of what."""
    return f"floss-bench separate v{_STAMP_VERSION} {digest[:32]}"


def read_stamp(path: Path) -> str | None:
    """The stamp of an output, of any version; None for any other file, or if there is none."""
    if not (path.is_file() and os.access(path, os.R_OK)):
        return None
    with path.open("rb") as file:
        found = _STAMP.match(file.read(256))
    return found[1].decode() if found else None


def write_sources(
    paths: Mapping[int, Path], blocks: Iterable[np.ndarray], rate: int, frames: int, stamp: str
) -> None:
    """Write row k of the blocks `(K, n)` to `paths[k]`. No file appears before all are whole.

    Args:
        frames: The length of all the blocks together.
    """
    header = _header(rate, frames, stamp)
    with ExitStack() as renames, ExitStack() as closes:
        temporaries = {k: renames.enter_context(atomic_path(path)) for k, path in paths.items()}
        _check_room(next(iter(paths.values())), len(paths) * (len(header) + 4 * frames))
        files = {k: closes.enter_context(path.open("wb")) for k, path in temporaries.items()}
        for file in files.values():
            file.write(header)
        for block in blocks:
            for k, file in files.items():
                file.write(block[k].astype("<f4").tobytes())


def _check_room(path: Path, needed: int) -> None:
    """Fail now rather than after hours. A file system that states no size is taken on trust."""
    total, _, free = shutil.disk_usage(path.parent)
    if total and free < needed:
        cause = f"no space left: {needed / 1e6:,.0f} MB are needed, and {free / 1e6:,.0f} are free"
        raise OSError(errno.ENOSPC, cause, str(path))


def _header(rate: int, frames: int, stamp: str) -> bytes:
    data_bytes = 4 * frames
    description = _chunk(b"fmt ", struct.pack("<HHIIHHH", 3, 1, rate, 4 * rate, 4, 32, 0))
    description += _chunk(b"fact", struct.pack("<I", min(frames, _UNSTATED)))
    comment = stamp.encode() + b"\0"
    description += _chunk(b"LIST", b"INFO" + _chunk(b"ICMT", comment + b"\0" * (len(comment) % 2)))
    size = len(b"WAVE") + len(description) + 8 + data_bytes
    if size <= MAX_RIFF_BYTES:
        return _start(b"RIFF", size) + b"WAVE" + description + _start(b"data", data_bytes)
    sizes = _chunk(b"ds64", struct.pack("<QQQI", size + 36, data_bytes, frames, 0))
    return _start(b"RF64", _UNSTATED) + b"WAVE" + sizes + description + _start(b"data", _UNSTATED)


def _chunk(name: bytes, content: bytes) -> bytes:
    return _start(name, len(content)) + content


def _start(name: bytes, size: int) -> bytes:
    return name + struct.pack("<I", size)
