"""`data.subset`: a list of the utterances to use, each as `SPLIT/NAME` or as its name alone."""

from collections.abc import Collection
from pathlib import Path, PurePosixPath

from benchmarks.data.splits import Split, split_of
from benchmarks.storage.files import ASSETS
from benchmarks.storage.text import read_text
from methods.errors import InputError

BUILT_IN = {name: ASSETS / f"{name}-utterances.txt" for name in ("study", "long")}


class Subset:
    """The list that `name` stands for, or the one in the file of that name."""

    def __init__(self, name: str) -> None:
        self._name = name
        lines = map(str.strip, read_text(BUILT_IN.get(name) or Path(name).expanduser()).split("\n"))
        listed = [PurePosixPath(line) for line in lines if line and not line.startswith("#")]
        self._splits = {path.name: split_of(path.parts[0]) for path in listed if path.parts}

    def __contains__(self, file: Path) -> bool:
        return file.stem in self._splits or file.name in self._splits

    def check_whole(self, root: Path, split: Split, files: Collection[Path]) -> None:
        """Refuse a split that lacks some of what is listed for it."""
        found = {name for file in files for name in (file.stem, file.name)}
        if missing := [n for n, own in self._splits.items() if own == split and n not in found]:
            raise InputError(
                f"{root}: lacks {len(missing)} {split} utterances of the subset {self._name}, "
                f"such as {missing[0]}"
            )
