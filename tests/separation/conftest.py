import numpy as np
import pytest
import soundfile
import torch

import methods
from benchmarks import api, cli
from methods import registry


class Bands(methods.Method):
    """Splits at 1 kHz, in a random order. The two bands add up to the mixture."""

    trainable = False
    gains = (1.0, 1.0)

    def separate(self, mixture, nfe, random):
        length = mixture.shape[-1]
        below = torch.fft.rfftfreq(length, 1 / self.sample_rate) < 1000
        low = torch.fft.irfft(torch.fft.rfft(mixture) * below, length)
        bands = torch.stack([low, mixture - low], 1) * torch.tensor(self.gains)[:, None]
        return bands.flip(1) if random.uniform() < 0.5 else bands


class Unscaled(Bands):
    gains = (300.0, -80.0)


class LowOnly(Bands):
    gains = (1.0, 0.0)


class Denoising(LowOnly):
    removes_noise = True


class Broken(Bands):
    gains = (1.0, np.nan)


@pytest.fixture(autouse=True)
def fake_methods(monkeypatch):
    fakes = {"bands": Bands, "unscaled": Unscaled, "low-only": LowOnly, "broken": Broken}
    monkeypatch.setattr(registry, "_registered", fakes | {"denoising": Denoising})


@pytest.fixture(scope="session")
def floss_checkpoint(tmp_path_factory):
    return api.train("floss", scale="smoke", out=tmp_path_factory.mktemp("floss"))


@pytest.fixture
def separate(capsys):
    """Run the command, by default with `Bands`, and return its status and its error lines."""

    def separate(*arguments, method="bands"):
        flags = ["--method", method] if method else []
        status = cli.main([*map(str, arguments), *flags], command="separate")
        lines = capsys.readouterr().err.splitlines()
        return status, [line for line in lines if line.startswith("error: ")]

    return separate


@pytest.fixture
def record():
    """Write noise to a file, and return the samples that the file holds."""

    def record(path, seconds=0.3, rate=16000, channels=1, seed=0):
        path.parent.mkdir(parents=True, exist_ok=True)
        noise = np.random.default_rng(seed).normal(0, 0.1, (round(seconds * rate), channels))
        soundfile.write(path, noise, rate)
        return soundfile.read(path, dtype="float32")[0]

    return record
