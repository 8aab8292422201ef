from dataclasses import dataclass

import numpy as np
import pytest

from benchmarks.data import Example, MixtureSet
from benchmarks.evaluation import Estimate
from benchmarks.storage.files import digest_of
from benchmarks.storage.records import SystemRecord


@dataclass
class _Item:
    name: str
    sources: np.ndarray

    @property
    def digest(self):
        return digest_of(self.sources[:, ::100].tolist())

    def load(self, sample_rate):
        return Example(self.name, self.sources.sum(0), self.sources)

    def describe(self):
        return [{"utterance": f"{self.name}-{k}"} for k in range(len(self.sources))]


class _Leaky:
    """A separator that leaves a tenth of the mixture in each source, and reverses their order."""

    def __init__(self):
        self.calls = []

    def __call__(self, example):
        self.calls.append(example.name)
        return Estimate((0.9 * example.sources + 0.1 * example.mixture)[::-1], nfe=5, seconds=0.5)


@pytest.fixture(scope="session")
def make_set():
    def make(sources_by_name):
        items = [_Item(name, np.stack(sources)) for name, sources in sources_by_name.items()]
        return MixtureSet("toy", items, 16_000)

    return make


@pytest.fixture
def test_set(make_set, voice):
    names = ["001", "NA", "a,b"]
    return make_set({name: [voice(2 * i), voice(2 * i + 1)] for i, name in enumerate(names)})


@pytest.fixture
def system():
    return SystemRecord(method="leaky", label="Leaky", kind="oracle", settings={"taps": (1, 2)})


@pytest.fixture
def leaky():
    return _Leaky()
