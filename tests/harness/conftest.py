import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
from safetensors import safe_open

import benchmarks
from benchmarks import api, cli

ROOT = Path(benchmarks.__file__).parents[1]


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
    return api.train("floss", scale="smoke", out=tmp_path_factory.mktemp("trained"))
