"""Finding the audio files in a folder."""

import logging
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path

from methods.errors import InputError

SUFFIXES = frozenset(
    {".wav", ".wave", ".w64", ".rf64", ".flac", ".mp3", ".ogg", ".oga", ".opus", ".aif", ".aiff"}
    | {".aifc", ".au", ".caf", ".sph", ".m4a", ".m4b", ".aac", ".wma", ".amr", ".3gp", ".mka"}
    | {".mp4", ".m4v", ".mov", ".mkv", ".webm", ".avi"}
)

logger = logging.getLogger(__name__)


def is_hidden(name: str) -> bool:
    """Whether a file or folder is an operating system's or a tool's, not the user's."""
    return name.startswith(".") or name in ("__MACOSX", "@eaDir", "$RECYCLE.BIN")


def find_audio(folder: Path) -> list[Path]:
    """The audio files below `folder`, in the same order on every system. Links are followed."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    return list(_walk(folder, ()))


def audio_in(folder: Path) -> list[Path]:
    """The audio files directly inside `folder`, sorted by name."""
    entries = visible_entries(folder)
    return [folder / each.name for each in entries if _has_audio_suffix(each) and not each.is_dir()]


def subfolders(folder: Path) -> list[Path]:
    """The visible folders directly inside `folder`, sorted by name."""
    return [folder / entry.name for entry in visible_entries(folder) if entry.is_dir()]


def visible_entries(folder: Path) -> list[os.DirEntry[str]]:
    """What `folder` holds, by name. A broken link gets a warning: its data may have moved."""
    entries = [entry for entry in os.scandir(folder) if not is_hidden(entry.name)]
    for entry in entries:
        if entry.is_symlink() and not Path(entry).exists() and not _has_audio_suffix(entry):
            _warn_of_broken_link(Path(entry).absolute())
    return sorted(entries, key=lambda entry: entry.name)


def _walk(folder: Path, ancestors: tuple[Path, ...]) -> Iterator[Path]:
    if (real := folder.resolve()) in ancestors:
        return
    for entry in visible_entries(folder):
        if entry.is_dir():
            yield from _walk(folder / entry.name, (*ancestors, real))
        elif _has_audio_suffix(entry):
            yield folder / entry.name


def _has_audio_suffix(entry: os.DirEntry[str]) -> bool:
    return Path(entry.name).suffix.lower() in SUFFIXES


@cache
def _warn_of_broken_link(path: Path) -> None:
    logger.warning("%s: left out, as it links to %s, which is gone", path, path.readlink())
