"""What every kind of corpus gives the trainer and the evaluator."""

import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from benchmarks.storage.files import digest_of
from benchmarks.storage.records import MixtureSetRecord
from methods.errors import InputError

MANIFEST_FORMAT = "floss-bench mixtures"
MANIFEST_VERSION = 1


@dataclass(frozen=True)
class Example:
    """A mixture (L,) and its sources (K, L), in float32."""

    name: str
    mixture: np.ndarray
    sources: np.ndarray


class Item(Protocol):
    """One mixture of a fixed set, not yet read."""

    @property
    def name(self) -> str:
        """Unique in its set, and usable as a file name."""

    @property
    def digest(self) -> str:
        """Identifies the audio at a given rate, on any machine and wherever the files lie."""

    def load(self, sample_rate: int) -> Example:
        """Read it from disk."""

    def describe(self) -> list[dict[str, Any]]:
        """Where each source comes from, as JSON."""


class MixtureSet:
    """A fixed list of mixtures, read from disk one at a time. Their lengths may differ.

    Attributes:
        notes: What was chosen or guessed in reading it, for the output and for `run.json`.
        speakers: Those who are known to speak in it, named as in `TrainingStream.speakers`.
    """

    def __init__(
        self,
        name: str,
        items: Sequence[Item],
        sample_rate: int,
        synthetic: bool = False,
        *,
        notes: Sequence[str] = (),
        speakers: frozenset[str] = frozenset(),
    ) -> None:
        self.notes, self.speakers = list(notes), speakers
        self._items = list(items)
        self.names = [item.name for item in items]
        self.record = MixtureSetRecord(
            name=name,
            digest=digest_of([sample_rate, [[item.name, item.digest] for item in items]]),
            mixtures=len(items),
            sample_rate=sample_rate,
            num_sources=len(items[0].describe()),
            synthetic=synthetic,
        )

    def __len__(self) -> int:
        return len(self._items)

    def __getitem__(self, index: int) -> Example:
        return self._items[index].load(self.record.sample_rate)

    def __iter__(self) -> Iterator[Example]:
        return (self[index] for index in range(len(self)))

    def first(self, count: int) -> "MixtureSet":
        """The first `count` mixtures, as a set with a name and a digest of its own."""
        if count < 1:
            raise InputError(f"a set needs at least 1 mixture, not {count}")
        if count >= len(self):
            return self
        name = re.sub(r"-first\d+$", "", self.record.name) + f"-first{count}"
        rate, synthetic = self.record.sample_rate, self.record.synthetic
        return MixtureSet(
            name, self._items[:count], rate, synthetic, notes=self.notes, speakers=self.speakers
        )

    def manifest(self) -> dict[str, Any]:
        """The utterances, offsets and gains that rebuild the set, as JSON."""
        return {
            "format": MANIFEST_FORMAT,
            "format_version": MANIFEST_VERSION,
            "set": self.record.model_dump(),
            "mixtures": [
                {"name": item.name, "digest": item.digest, "sources": item.describe()}
                for item in self._items
            ],
        }


class TrainingStream(ABC):
    """Endless examples of one length. Item i depends on the seed and i alone."""

    digest: str
    """Identifies the training files."""
    speakers: frozenset[str] = frozenset()
    """Those who are known to speak in it. A LibriVox reader is `librivox:ID` in every corpus."""

    @abstractmethod
    def __getitem__(self, index: int) -> Example: ...


class Corpus(ABC):
    """Data in up to three splits. Asking for a split that it lacks raises `InputError`."""

    name: str
    synthetic: bool = False

    @abstractmethod
    def training_stream(self, seed: int) -> TrainingStream:
        """The training examples. The header of every training file is checked first."""

    @abstractmethod
    def dev_set(self) -> MixtureSet:
        """The mixtures for validation. They depend on no seed."""

    @abstractmethod
    def test_set(self) -> MixtureSet:
        """The mixtures for reported figures. They depend on no seed."""
