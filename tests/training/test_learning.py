"""Slow: every method can fit a few mixtures, through the shared trainer and its own sampler.

Set FLOSS_BENCH_SPEECH to a LibriSpeech tree to use real speech in place of the demo corpus.
"""

import os
from pathlib import Path

import pytest

from benchmarks import api
from benchmarks.audio import write_audio
from benchmarks.data import open_corpus
from benchmarks.systems.recipe import resolve_data
from methods import get_method, method_names

SPEECH = Path(path).resolve() if (path := os.environ.get("FLOSS_BENCH_SPEECH")) else None
SETTINGS = {
    "data.train_seconds": 1.0,
    "train.steps": 600,
    "train.batch_size": 2,
    "train.validate_every": 600,
}
SMALL_ASTEROID = {
    "kernel_size": 128,
    "stride": 64,
    "n_filters": 128,
    "hid_chan": 64,
    "n_repeats": 1,
}
OWN_SETTINGS = {
    "asteroid": {"model.arguments": SMALL_ASTEROID, "train.steps": 200},
    # 25 steps need a velocity at t > 0, which only the second stage teaches.
    "floss": {"train.warm_start_fraction": 0.4},
}


@pytest.fixture(scope="module")
def two_mixtures(tmp_path_factory):
    """A pre-mixed corpus whose three splits are the same two seconds."""
    root = tmp_path_factory.mktemp("fitted")
    stream = open_corpus(SPEECH, resolve_data("cpu", SETTINGS)).training_stream(0)
    for split in ("tr", "cv", "tt"):
        for example in (stream[0], stream[1]):
            signals = zip(("mix", "s1", "s2"), (example.mixture, *example.sources), strict=True)
            for folder, samples in signals:
                write_audio(root / split / folder / f"{example.name}.wav", samples, 16000)
    return root


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in method_names() if get_method(name).trainable])
def test_fitted_to_two_mixtures_a_method_separates_them_by_10_db(name, two_mixtures):
    checkpoint = api.train(name, data=two_mixtures, settings=SETTINGS | OWN_SETTINGS.get(name, {}))
    run = api.run(name, checkpoint=checkpoint, data=two_mixtures, metrics=["si_sdri"])
    print(f"{name}: {run.scores['si_sdri'].mean():.1f} dB at {run.record.nfe:g} NFE")
    assert run.scores["si_sdri"].mean() >= 10


@pytest.mark.slow
def test_row_3_learns_to_separate_generated_voices_with_no_aids():
    checkpoint = api.train("floss", scale="mini", steps=4000)
    run = api.run("floss", checkpoint=checkpoint, split="dev")
    assert run.record.system.departures == ["Muon for matrices in place of AdamW"]
    assert run.scores["si_sdri"].mean() > 6
