"""Folders of ready mixtures: `mix/`, `s1/`, `s2/`, ..., as LibriMix and WSJ0-2mix have."""

import re
from pathlib import Path

from tqdm import tqdm

from benchmarks.audio import find_audio
from benchmarks.data.base import MixtureSet
from benchmarks.data.manifest import read_manifest, restore_set
from benchmarks.data.settings import MAX_SOURCES, DataSettings
from benchmarks.data.splits import (
    MIXTURE_FOLDERS,
    Split,
    find_splits,
    is_only_a_split,
    is_premixed,
    no_split,
    slug,
    subfolders,
)
from benchmarks.data.stored_mixtures import StoredCorpus, StoredMixture
from benchmarks.data.utterances import Recording, probe_recording
from methods.errors import InputError

LENGTH_TOLERANCE_SECONDS = 0.1
"""Lossy codecs pad files by less than this. A mixture and its sources are cut to the shortest."""


def open_premixed(
    folder: Path,
    sample_rate: int | None = None,
    *,
    mixtures: str | None = None,
    channel: int | None = None,
) -> MixtureSet:
    """Open `mix/`, `s1/`, `s2/`, ... as a test set; of a folder with splits, the test split.

    An intact export has the name and the digest of the set that it was made from.

    Args:
        folder: Where the folders are.
        sample_rate: The rate to resample to. None keeps the files' own.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder")
    folder = folder.resolve()
    if not is_premixed(folder):
        folder = find_splits(folder).get("test", [folder])[0]
    manifest = read_manifest(folder)
    items = index_folder(folder)
    if sample_rate is None:
        _check_one_rate([mixture.sources[0] for mixture in items])
        sample_rate = items[0].sources[0].sample_rate
    if manifest and (original := restore_set(folder, manifest, items, sample_rate)):
        return original
    synthetic = manifest is not None and manifest.set.synthetic
    return MixtureSet(_name(folder), items, sample_rate, synthetic)


class PremixedCorpus(StoredCorpus):
    """One pre-mixed folder, which is then the test set, or a folder of pre-mixed splits."""

    def __init__(self, root: Path, settings: DataSettings) -> None:
        self._splits = {"test": [root]} if is_premixed(root) else find_splits(root)
        self._test_folder = self._splits.get("test", [root])[0]
        super().__init__(_name(self._test_folder), root, settings)
        if manifest := read_manifest(self._test_folder):
            self.synthetic = manifest.set.synthetic

    def test_set(self) -> MixtureSet:
        test_set = open_premixed(self._folders("test")[0], self._settings.sample_rate)
        self._check_sources(test_set.record.num_sources)
        return test_set

    def _mixtures(self, split: Split) -> list[StoredMixture]:
        return [mixture for folder in self._folders(split) for mixture in index_folder(folder)]

    def _folders(self, split: Split) -> list[Path]:
        if split not in self._splits:
            remedy = "give a folder with train/, dev/ and test/ (or tr/, cv/, tt/) inside"
            raise no_split(self._path, split, remedy)
        return self._splits[split]


def index_folder(folder: Path) -> list[StoredMixture]:
    """Match the files of `mix/`, `s1/`, `s2/`, ... by name, and check their headers."""
    parts = {part: _by_name(part) for part in _parts(folder)}
    names = sorted(set().union(*parts.values()))
    if not names:
        raise InputError(f"{next(iter(parts))}: holds no audio files")
    for part, files in parts.items():
        if missing := [name for name in names if name not in files]:
            raise InputError(
                f"{part}: lacks {len(missing)} of {len(names)} files, such as {missing[0]!r}; "
                "is the set half generated?"
            )
    return [
        _mixture(name, [probe_recording(folder, files[name]) for files in parts.values()])
        for name in tqdm(names, "checking", unit="mixture", delay=2, disable=None)
    ]


def _parts(folder: Path) -> list[Path]:
    """The folder of mixtures, then those of the sources."""
    inside = {path.name.lower(): path for path in subfolders(folder)}
    mixtures = [inside[name] for name in MIXTURE_FOLDERS if name in inside]
    if not mixtures:
        raise InputError(f"{folder}: has no folder mix/, mix_clean/ or mix_both/")
    count = max([2, *(int(name[1:]) for name in inside if re.fullmatch(r"s\d+", name))])
    if count > MAX_SOURCES:
        raise InputError(f"{folder}: has s{count}/, but the limit is {MAX_SOURCES} sources")
    sources = [f"s{number}" for number in range(1, count + 1)]
    for name in sources:
        if name not in inside:
            raise InputError(f"{folder}: has no folder {name}/; is the set half generated?")
    return [mixtures[0], *(inside[name] for name in sources)]


def _by_name(folder: Path) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for path in find_audio(folder):
        if files.setdefault(path.stem, path) != path:
            raise InputError(f"{path}: has the same name as {files[path.stem]}; keep one of them")
    return files


def _mixture(name: str, files: list[Recording]) -> StoredMixture:
    _check_one_rate(files)
    shortest, *_, longest = sorted(files, key=lambda file: file.frames)
    if longest.seconds - shortest.seconds > LENGTH_TOLERANCE_SECONDS:
        raise InputError(
            f"{shortest.path}: lasts {shortest.seconds:.2f} s, "
            f"but {longest.path} lasts {longest.seconds:.2f} s"
        )
    mixture, *sources = files
    return StoredMixture(name, shortest.frames, tuple(sources), (1.0,) * len(sources), mixture)


def _check_one_rate(files: list[Recording]) -> None:
    for file in files:
        if file.sample_rate != files[0].sample_rate:
            raise InputError(
                f"{file.path}: is at {file.sample_rate} Hz, "
                f"but {files[0].path} is at {files[0].sample_rate} Hz"
            )


def _name(folder: Path) -> str:
    """`Libri2Mix/wav8k/min/test` is `libri2mix-wav8k-min`: the last part alone says little."""
    parts = list(folder.parts)
    kept = [parts.pop()]
    while parts and (is_only_a_split(kept[0]) or re.fullmatch(r"min|max|wav\d+k", kept[0])):
        kept.insert(0, parts.pop())
    if len(kept) > 1 and kept[-1].lower() in ("test", "tt"):
        kept.pop()
    inside = {path.name.lower() for path in subfolders(folder)}
    if inside.intersection(MIXTURE_FOLDERS) == {"mix_both"}:
        kept.append("noisy")
    return slug("-".join(kept))
