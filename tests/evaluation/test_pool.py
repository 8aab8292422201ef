import ctypes
import multiprocessing
import os
import re
import signal
from contextlib import closing
from importlib import import_module

import pytest

from benchmarks.evaluation.pool import CallFailed, CallLost, ScoringPool
from methods.errors import InputError


@pytest.fixture
def workers():
    with closing(ScoringPool(1)) as workers:
        yield workers


def test_an_error_is_a_reason_and_the_worker_lives_on(workers):
    process = workers.call(os.getpid, timeout=60)
    with pytest.raises(CallFailed, match="invalid literal"):
        workers.call(int, "x", timeout=60)
    assert workers.call(os.write, 1, b"chatter", timeout=60) == 7
    assert workers.call(os.getpid, timeout=60) == process != os.getpid()


def test_a_crashed_worker_is_replaced(workers):
    with pytest.raises(CallFailed, match="crashed"):
        workers.call(ctypes.string_at, 0, timeout=60)
    assert workers.call(abs, -1, timeout=60) == 1


def test_a_hang_that_holds_the_gil_is_ended(workers):
    with pytest.raises(CallLost, match="no answer"):
        workers.call(re.match, "(a*)*b", "a" * 100, timeout=0.2)
    assert workers.call(abs, -1, timeout=60) == 1


def test_a_worker_killed_from_outside_costs_no_score(workers):
    os.kill(workers.call(os.getpid, timeout=60), signal.SIGKILL)
    assert workers.call(abs, -1, timeout=60) == 1


def test_a_missing_library_is_not_blamed_on_the_item(workers):
    with pytest.raises(ChildProcessError, match="no_such_library"):
        workers.call(import_module, "no_such_library", timeout=60)


def test_workers_start_inside_a_daemonic_process(workers, monkeypatch):
    monkeypatch.setattr(multiprocessing.current_process(), "daemon", True)
    assert workers.call(abs, -1, timeout=60) == 1


@pytest.mark.parametrize("fault", ["import gone", "raise ValueError('numpy.dtype size changed')"])
def test_a_metric_that_fails_to_import_is_named_with_its_fix(workers, tmp_path, monkeypatch, fault):
    (tmp_path / "pesq.py").write_text(fault)
    monkeypatch.syspath_prepend(tmp_path)
    workers.check(["si_sdr", "sdr"])
    with pytest.raises(InputError, match=r"metric pesq_nb failed to import.*Error.*pip install"):
        workers.check(["pesq_nb"])
