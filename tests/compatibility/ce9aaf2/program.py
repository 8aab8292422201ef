"""A user's program and plugins, written for the release ce9aaf2. They must run as they are."""

from pathlib import Path

import numpy as np
import soundfile
import torch

import methods
from benchmarks import api, cli


class FilterSettings(methods.MethodSettings):
    taps: int = 9


class Filters(methods.Predictive[FilterSettings]):
    label = "Two filters"
    settings_type = FilterSettings
    scales = {"smoke": {"model.taps": 5, "train.precision": "fp32"}}
    variants = {"long": methods.Variant("more taps", {"model.taps": 7})}

    def __init__(self, settings, sample_rate, num_sources):
        super().__init__(settings, sample_rate, num_sources)
        convolution = torch.nn.Conv1d(1, num_sources, settings.taps, padding="same")
        self.network = torch.nn.Sequential(torch.nn.Unflatten(1, (1, -1)), convolution)


class Halves(methods.Method):
    trainable = False

    def separate(self, mixture, nfe, random):
        noise = 0.01 * random.normal(mixture.shape[-1])
        return torch.stack([mixture / 2 + noise, mixture / 2 - noise], 1)


def main():
    """Return its figures."""
    methods.register("filters", Filters)
    methods.register("halves", Halves)
    quick = {"scale": "smoke", "metrics": ["si_sdr", "si_sdri"], "limit": 1, "workers": 1}
    checkpoint = api.train("filters", variant="long", scale="smoke", steps=2, seed=1, out="mine")
    runs = [
        api.run("filters", checkpoint=checkpoint, save_audio=True, out="one", **quick),
        api.run("halves", seed=1, out="two", **quick),
        api.run("halves", seed=2, out="two", settings={"data.test_seconds": 1}, **quick),
    ]
    assert cli.main(["export", "--scale", "smoke", "--limit", "1", "--out", "set"]) == 0
    runs.append(api.score("set", "one/audio", name="Mine", metrics=["si_sdri"], workers=1))
    assert api.load_run("results/demo-first1/mine").record.system.label == "Mine"
    assert api.listen(["one"], scale="smoke").exists()
    (study,) = api.report("results", "reports")
    assert "Mine" in study.tables[2]
    assert Path(study.folder, "README.md").exists()

    samples, rate = soundfile.read("set/mix/mix0000.wav")
    sources = api.separate(samples, rate, method="floss", nfe=1, seed=0)
    return [*(float(run.scores["si_sdri"].mean()) for run in runs), float(np.std(sources[0]) * 100)]
