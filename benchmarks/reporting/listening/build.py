"""From the folders of runs to one HTML file."""

import hashlib
import os
from collections.abc import Sequence
from pathlib import Path

from benchmarks.data.splits import slug
from benchmarks.reporting.listening.inputs import find_entries, reopen_test_set
from benchmarks.reporting.listening.page import render
from benchmarks.reporting.listening.selection import rank
from benchmarks.storage.files import PathLike, write_text
from benchmarks.storage.runs import study_name
from methods.errors import InputError
from methods.settings import Overrides


def listen(
    runs: PathLike | Sequence[PathLike],
    *,
    data: PathLike | None = None,
    scale: str | None = None,
    settings: Overrides | None = None,
    count: int = 1,
    out: PathLike = "listening",
) -> Path:
    """Write a listening page that needs no other file, and return its path.

    The arguments are the flags of `python -m benchmarks.listen`; `settings` is `--set`. A run
    saves only its estimates, so `data` and `settings` must give its test set again.

    Raises:
        InputError: A run has no saved audio, the runs or `data` differ in their test set, or the
            page would replace a file of the user's.
    """
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    folders = [runs] if isinstance(runs, str | os.PathLike) else runs
    entries = find_entries([Path(folder) for folder in folders])
    record = entries[0].run.record
    path = Path(out, f"{slug(study_name(record.test_set, record.system.scale))}.html")
    _check_replaceable(path)

    test_set = reopen_test_set(
        entries[0].run, None if data is None else Path(data), scale, settings
    )
    body = render(entries, test_set, rank(entries), count).encode(errors="replace")
    write_text(path, (body + _seal(body)).decode())
    return path


def _seal(body: bytes) -> bytes:
    """The last line of a page, by which it is known to be ours and unedited."""
    return f"<!-- floss-bench listen {hashlib.sha256(body).hexdigest()} -->\n".encode()


def _check_replaceable(path: Path) -> None:
    if path.parent.exists() and not path.parent.is_dir():
        raise InputError(f"{path.parent}: is a file, not a folder")
    if path.exists():
        contents, size = path.read_bytes(), len(_seal(b""))
        if contents[-size:] != _seal(contents[:-size]):
            raise InputError(
                f"{path}: was edited, or not written by this command; move it, or change --out"
            )
