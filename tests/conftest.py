import json
import logging
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from safetensors import safe_open
from scipy.signal import lfilter

from benchmarks import cli

# The networks under test are tiny: more threads only wait for each other.
os.environ.setdefault("OMP_NUM_THREADS", "1")

ROOT = Path(__file__).parents[1]


@pytest.fixture(autouse=True)
def empty_working_folder(tmp_path_factory, monkeypatch):
    """Keep default outputs such as `runs/` and `results/` out of the checkout."""
    monkeypatch.chdir(tmp_path_factory.mktemp("cwd"))


@pytest.fixture(autouse=True)
def no_stale_log_handlers():
    """A command logs to the stderr of its own test, which is closed afterwards."""
    yield
    logging.getLogger("benchmarks").handlers.clear()


@pytest.fixture
def command(capsys):
    """Run `floss-bench ...` in this process, and return its status, stdout and stderr."""

    def command(line, *more):
        status = cli.main([*line.split(), *map(str, more)])
        return status, *capsys.readouterr()

    return command


@pytest.fixture
def spawn():
    """Start `python -m ...` as a process of its own, which ends with the test at the latest."""
    started = []

    def spawn(line, *more, path=()):
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, [ROOT, *path]))}
        arguments = [sys.executable, "-m", *line.split(), *map(str, more)]
        started.append(
            subprocess.Popen(
                arguments,
                env=environment,
                stdout=subprocess.PIPE,
                stderr=subprocess.STDOUT,
                text=True,
            )
        )
        return started[-1]

    yield spawn
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture
def saved_step():
    """The step of a training state, which a running training may be replacing; 0 if it has none."""

    def saved_step(state):
        if not state.exists():
            return 0
        with safe_open(state, "numpy") as file:  # "pt" opens the path twice, and can get two files
            return json.loads(file.metadata()["floss-bench"])["progress"]["step"]

    return saved_step


@pytest.fixture(scope="session")
def smoke_checkpoint(tmp_path_factory):
    from benchmarks import api  # after OMP_NUM_THREADS is set, since it imports torch

    return api.train("floss", scale="smoke", out=tmp_path_factory.mktemp("trained"))


def _voice(seed, seconds=1.0, rate=16_000):
    """A gliding buzz through one resonance, in syllables: enough for PESQ to find speech."""
    rng = np.random.default_rng(seed)
    t = np.arange(round(seconds * rate)) / rate
    pitch = rng.uniform(100, 250) * (1 + 0.1 * np.sin(2 * np.pi * rng.uniform(0.3, 1) * t))
    buzz = np.cumsum(pitch) / rate % 1 - 0.5 + 0.05 * rng.standard_normal(len(t))
    pole = 0.9 * np.exp(2j * np.pi * rng.uniform(400, 1200) / rate)
    syllables = np.sin(np.pi * rng.uniform(1.5, 2) * t) ** 2
    voice = lfilter([1], np.poly([pole, pole.conjugate()]).real, buzz) * syllables
    return (0.3 * voice / np.abs(voice).max()).astype(np.float32)


@pytest.fixture(scope="session")
def voice():
    return _voice
