"""A process that runs jobs for its parent, and whose crash costs one job.

Unlike a `multiprocessing` child, it does not import the caller's script, and it ends with its
parent even in the middle of a job.
"""

import logging
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Mapping
from contextlib import suppress
from logging.handlers import QueueHandler
from pathlib import Path
from queue import SimpleQueue
from typing import IO, Any

from benchmarks.experiments.job import Job, Slot

# Ctrl-C reaches the whole process group, and is the parent's to handle.
_START = f"""
import signal
signal.signal(signal.SIGINT, signal.SIG_IGN)
import {__name__} as child
child.serve()
"""


class JobProcess:
    """The parent's end. The process starts with the first job, and anew after a failed one."""

    def __init__(self, slot: Slot, environment: Mapping[str, str]) -> None:
        self._slot, self._environment = slot, environment
        self._process: Any = None
        self._lock = threading.Lock()
        self._stopped = False

    def run(self, job: Job, log: Path) -> str | None:
        """As `Job.attempt`. The job's messages go to this process's loggers, the rest to `log`."""
        log.parent.mkdir(parents=True, exist_ok=True)
        with self._lock:
            if self._stopped:
                return "it was stopped"
            self._process = self._process or self._spawn()
            process: Any = self._process
        try:
            # Pickled twice, so that the thread which listens need not import what the job needs.
            _send(process.stdin, pickle.dumps((job, self._slot, log)))
            while isinstance(reply := pickle.load(process.stdout), logging.LogRecord):
                if (logger := logging.getLogger(reply.name)).isEnabledFor(reply.levelno):
                    logger.handle(reply)
        except (EOFError, OSError, pickle.UnpicklingError):
            reply = f"its process ended with status {process.wait()}; see {log}"
        failure: str | None = reply
        if failure is not None:
            self.close()  # after some errors a GPU is unusable until the process ends
        return failure

    def stop(self) -> None:
        """Kill the process, and start no other. Safe to call from any thread."""
        with self._lock:
            self._stopped = True
            if self._process:
                self._process.kill()

    def close(self) -> None:
        """End the process, and release its pipes."""
        with self._lock:
            if self._process:
                with suppress(OSError), self._process:
                    self._process.kill()
            self._process = None

    def _spawn(self) -> "subprocess.Popen[bytes]":
        search_path = os.pathsep.join(entry or os.curdir for entry in map(str, sys.path))
        return subprocess.Popen(
            [sys.executable, "-P", "-c", _START],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            env={**os.environ, **self._environment, "PYTHONPATH": search_path},
        )


class _ToParent(QueueHandler):
    def enqueue(self, record: logging.LogRecord) -> None:
        _send(self.queue, record)


def serve() -> None:
    """The child's end: run the jobs that arrive on standard input."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    logger = logging.getLogger("benchmarks")
    logger.handlers = [_ToParent(replies), logging.StreamHandler()]  # type: ignore[arg-type]
    logger.setLevel(logging.INFO)

    inbox: SimpleQueue[bytes] = SimpleQueue()
    threading.Thread(target=_listen, args=(requests, inbox), daemon=True).start()
    slot = None
    try:
        while True:
            job, described, log = pickle.loads(inbox.get())
            slot = slot or described  # the first keeps its scorers
            with log.open("a") as file:
                for stream in (sys.stdout, sys.stderr):
                    stream.flush()
                    os.dup2(file.fileno(), stream.fileno())
            _send(replies, job.attempt(slot))
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)  # an orderly exit would wait for the listener


def _listen(requests: IO[bytes], inbox: SimpleQueue[bytes]) -> None:
    try:
        while True:
            inbox.put(pickle.load(requests))
    finally:
        os._exit(0)  # the parent is gone


def _send(pipe: Any, message: object) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
