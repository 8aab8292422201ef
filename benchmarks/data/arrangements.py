"""The ways in which a folder says which mixture a file belongs to, and what role it has there."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

from benchmarks.audio import audio_in, find_audio, subfolders
from benchmarks.data.kaldi import read_scp
from benchmarks.storage.text import readable
from methods.errors import InputError

_SUFFIXED = re.compile(r"(.+)_(mix|mixture|(?:s|source|spk|est)\d+(?:hat)?)", re.IGNORECASE)
_SAMPLED_FOLDERS = 8


@dataclass(frozen=True)
class Part:
    """The files of one role, such as the first source, by the name of their mixture.

    Attributes:
        pattern: How they are named, with `{}` for the role.
        files: Lists them, which can take a while.
    """

    role: str
    pattern: str
    files: Callable[[], dict[str, Path]]

    def __str__(self) -> str:
        return self.pattern.format(self.role)


def arrangements(folder: Path, *, deep: bool = False) -> Iterator[list[Part]]:
    """Each way to read `folder`. The caller takes the first whose roles it knows.

    Args:
        deep: Whether files named `NAME_ROLE` may lie in subfolders.
    """
    inner = subfolders(folder)
    yield [Part(path.name, "{}/", partial(_in_folder, path)) for path in inner]
    yield [Part(path.stem, "{}.scp", partial(read_scp, path)) for path in folder.glob("*.scp")]
    yield _folder_per_mixture(inner)
    matches = {
        path: match
        for path in (find_audio(folder) if deep else audio_in(folder))
        if (match := _SUFFIXED.fullmatch(path.stem))
    }
    named = [(match[2], match[1], path) for path, match in matches.items()]
    roles = sorted({role for role, _, _ in named})
    yield [Part(role, "NAME_{}.wav", partial(_of_role, role, lambda: named)) for role in roles]


def numbered(parts: Iterable[Part], patterns: Iterable[str]) -> dict[int, Part]:
    """The parts whose roles fit the first pattern that any fits, in order. `#` is the number."""
    for pattern in patterns:
        fits = re.compile(pattern.replace("#", "([0-9]{1,4})"), re.IGNORECASE).fullmatch
        if found := {int(match[1]): part for part in parts if (match := fits(part.role))}:
            return dict(sorted(found.items()))
    return {}


def _folder_per_mixture(folders: list[Path]) -> list[Part]:
    """The roles are those that the first few folders have in common."""

    @cache
    def named() -> list[tuple[str, str, Path]]:
        return [(path.stem, each.name, path) for each in folders for path in audio_in(each)]

    sample = [{path.stem for path in audio_in(each)} for each in folders[:_SAMPLED_FOLDERS]]
    sample = [roles for roles in sample if roles]
    common = [
        r for r in sorted(set().union(*sample)) if 2 * sum(r in s for s in sample) > len(sample)
    ]
    return [Part(role, "NAME/{}.wav", partial(_of_role, role, named)) for role in common]


def _in_folder(folder: Path) -> dict[str, Path]:
    return _by_name((path.stem, path) for path in find_audio(folder))


def _of_role(role: str, named: Callable[[], list[tuple[str, str, Path]]]) -> dict[str, Path]:
    return _by_name((name, path) for own, name, path in named() if own == role)


def _by_name(files: Iterable[tuple[str, Path]]) -> dict[str, Path]:
    found: dict[str, Path] = {}
    for name, path in files:
        if (other := found.setdefault(readable(name), path)) != path:
            raise InputError(f"{path}: has the same name as {other}; keep one of them")
    return found
