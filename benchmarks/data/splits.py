"""Recognising the folders of a corpus, and naming it."""

import re
from pathlib import Path
from typing import Literal

from benchmarks.audio import visible_entries
from methods.errors import InputError

Split = Literal["train", "dev", "test"]

MIXTURE_FOLDERS = ("mix", "mix_clean", "mix_both")
"""Where a pre-mixed set keeps its mixtures, in order of preference."""

_SPLIT_NAMES: dict[Split, str] = {
    "train": r"tr|train([-_].+)?",
    "dev": r"cv|val|valid|validation|dev([-_].+)?",
    "test": r"tt|test([-_].+)?",
}


def subfolders(folder: Path) -> list[Path]:
    """The visible folders directly inside `folder`, sorted by name."""
    return [folder / entry.name for entry in visible_entries(folder) if entry.is_dir()]


def split_of(name: str) -> Split | None:
    """The split that a name such as `train-clean-100` or `tt` stands for."""
    for split, pattern in _SPLIT_NAMES.items():
        if re.fullmatch(pattern, name, re.IGNORECASE):
            return split
    return None


def is_only_a_split(name: str) -> bool:
    """Whether a folder's name, like `test-clean` and unlike `test-voices`, names no corpus."""
    return bool(split_of(name) and re.fullmatch(r"[A-Za-z]+(-(clean|other|\d+))*", name))


def find_splits(root: Path) -> dict[Split, list[Path]]:
    """The folders of each split that `root` has.

    Every training folder is used. For dev and test, `-other` folders serve only where there is
    nothing else, so that downloading `test-other` does not change the test set.
    """
    splits: dict[Split, list[Path]] = {}
    for folder in subfolders(root):
        if (split := split_of(folder.name)) and subfolders(folder):
            splits.setdefault(split, []).append(folder)
    for split, folders in splits.items():
        if split != "train":
            splits[split] = [path for path in folders if not path.name.endswith("other")] or folders
    return splits


def is_premixed(folder: Path) -> bool:
    """Whether `folder` holds mixtures and their sources, or the beginnings of them."""
    names = {path.name.lower() for path in subfolders(folder)}
    # Speakers may be called s1, s2, ... too, but then there are more than three.
    return not names.isdisjoint(MIXTURE_FOLDERS) or names - {"s3", "noise"} == {"s1", "s2"}


def no_split(path: Path, split: Split, remedy: str) -> InputError:
    """The error for a split that a corpus lacks."""
    verb = "evaluated" if split == "test" else "trained"
    return InputError(f"{path}: no {split} split, so nothing can be {verb} on it; {remedy}")


def slug(text: str) -> str:
    """A name for folders of results: `LibriTTS_R` becomes `libritts-r`."""
    return re.sub(r"[\W_]+", "-", text.lower()).strip("-") or "corpus"


def set_name(corpus: str, split: Split) -> str:
    """A test set bears its corpus's name; a dev set says what it is."""
    return corpus if split == "test" else f"{corpus}-{split}"
