"""Telling which kind of corpus a path holds."""

from pathlib import Path

from benchmarks.data.base import Corpus
from benchmarks.data.librimix import LibriMixCorpus
from benchmarks.data.premixed import PremixedCorpus
from benchmarks.data.settings import DataSettings
from benchmarks.data.speaker_corpus import SpeakerCorpus
from benchmarks.data.splits import find_splits, is_premixed
from benchmarks.data.voices import GeneratedVoices
from benchmarks.storage.files import ASSETS
from methods.errors import InputError

DEMO = ASSETS / "demo"


def open_corpus(path: Path | None, settings: DataSettings) -> Corpus:
    """Open a corpus. No audio is read until a split is asked for.

    Args:
        path: A LibriSpeech or LibriTTS-R tree, a folder of speakers, a pre-mixed folder or a
            LibriMix metadata CSV. None is the synthetic demo corpus.
        settings: How to mix and resample.
    """
    if path is None and settings.default_corpus == "voices":
        return GeneratedVoices(settings)
    path = Path(path or DEMO).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such file or folder")
    if not path.is_dir():
        if path.suffix.lower() not in (".csv", ".tsv", ".txt"):
            raise InputError(f"{path}: expected a folder or a LibriMix metadata CSV")
        return LibriMixCorpus(path.absolute(), settings)
    path = path.resolve()
    splits = [folder for folders in find_splits(path).values() for folder in folders]
    if any(map(is_premixed, [path, *splits])):
        return PremixedCorpus(path, settings)
    return SpeakerCorpus(path, settings, synthetic=path == DEMO.resolve())
