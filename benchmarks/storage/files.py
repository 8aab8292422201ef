"""Writing files so that a crash or a second process cannot leave a half-written one."""

import hashlib
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from methods.errors import InputError

PathLike = str | os.PathLike[str]

ASSETS = Path(__file__).parents[1] / "assets"
RUNS = Path("runs")
CORPORA = Path("corpora")
RESULTS = Path("results")
REPORTS = Path("reports")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a hidden temporary path that becomes `path` if the block ends without an error."""
    if path.exists() and not (path.is_file() or path.is_dir()):  # a rename would remove it
        raise InputError(f"{path}: is a device or a pipe, and not a file")
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(f".{os.getpid()}.{digest_of(path.name)[:8]}.partial")
    try:
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(path)
    except OSError as error:
        if error.errno is None or error.filename not in (None, str(temporary)):
            raise
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    """Write UTF-8 text atomically, with the same bytes on every platform."""
    with atomic_path(path) as temporary:
        temporary.write_bytes(text.encode())


@contextmanager
def locked(folder: Path, *, wait: bool = False) -> Iterator[None]:
    """Hold `folder` for this process alone. The lock ends with the process, however it dies."""
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: is a file, not a folder")
    folder.mkdir(parents=True, exist_ok=True)
    lock = FileLock(folder / ".lock")
    try:
        lock.acquire(timeout=-1 if wait else 0)
    except Timeout:
        raise InputError(f"{folder}: another process is writing to this folder") from None
    try:
        yield
    finally:
        lock.release()


def slug(text: str, keep: str = "") -> str:
    """`text` as one safe part of a path: its letters, digits and `keep`, joined by hyphens."""
    runs = groupby(text, lambda char: char.isalnum() or char in keep)
    return "-".join("".join(run) for is_safe, run in runs if is_safe)


def file_digest(path: Path) -> str:
    """The SHA-256 of a file's bytes."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest_of(value: Any) -> str:
    """The SHA-256 of a JSON-serialisable value, whatever the order of its keys."""
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()
