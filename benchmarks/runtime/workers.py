"""Processes in which native code may crash or hang without harm.

Each is a fresh interpreter on a pair of pipes. Unlike a `multiprocessing` child, it never imports
the caller's script (nor torch with it), can be started from a daemonic process, and ends when its
parent dies.
"""

import faulthandler
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from typing import IO, Any, cast

_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)
_FROM_OUTSIDE = (1, 9, 15)  # SIGHUP, SIGKILL and SIGTERM, of which Windows lacks two


class CallFailed(Exception):
    """The function raised, crashed or hung. The message says which."""


class CallLost(CallFailed):
    """The worker was killed from outside, or gave no answer in time: another try may succeed."""


class Workers:
    """One worker process for each thread that calls, started when first needed."""

    def __init__(self) -> None:
        self._processes: dict[int, subprocess.Popen[bytes]] = {}
        self._lock = threading.Lock()
        self._stopped = False

    def call(self, function: Callable[..., Any], *arguments: Any, timeout: float) -> Any:
        """Return `function(*arguments)`, computed in this thread's worker.

        A worker that dies is replaced and asked once more, since the cause may lie outside the
        call (memory ran out, or the job was suspended).

        Raises:
            CallFailed: If the function fails on these arguments.
            ChildProcessError: If no call can work, as when a library is not installed.
        """
        for _ in range(2):
            process = self._process()
            started = time.monotonic()
            try:
                _send(process.stdin, (function, arguments, timeout))
                result, error = _receive(process.stdout)
            except (EOFError, OSError, pickle.UnpicklingError):
                _close(self._processes.pop(threading.get_ident()))
                if self._stopped:
                    raise ChildProcessError("scoring was stopped") from None
                hung = time.monotonic() - started >= timeout
                continue
            if error:
                raise error
            return result
        if hung:
            raise CallLost(f"no answer within {timeout:.0f} s")
        if -process.returncode in _FROM_OUTSIDE:
            raise CallLost(f"its worker was killed by {signal.Signals(-process.returncode).name}")
        raise CallFailed(f"crashed with exit status {process.returncode}")

    def stop(self) -> None:
        """Kill all workers. Calls under way, and later ones, raise `ChildProcessError`."""
        with self._lock:
            self._stopped = True
            for process in list(self._processes.values()):
                process.kill()

    def close(self) -> None:
        """Stop, and release the pipes. No call may be under way."""
        self.stop()
        while self._processes:
            _close(self._processes.popitem()[1])

    def _process(self) -> "subprocess.Popen[bytes]":
        thread = threading.get_ident()
        with self._lock:
            if self._stopped:
                raise ChildProcessError("scoring was stopped")
            if thread in self._processes:
                return self._processes[thread]
            search_path = os.pathsep.join(os.fspath(entry) or os.curdir for entry in sys.path)
            process = self._processes[thread] = subprocess.Popen(
                [sys.executable, "-P", "-c", _START],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                env={**os.environ, **_ONE_THREAD, "PYTHONPATH": search_path},
            )
        try:
            _receive(process.stdout)
        except (EOFError, pickle.UnpicklingError):
            raise ChildProcessError("a scoring process could not start") from None
        return process


# Ctrl-C reaches the whole process group, and is the parent's to handle.
_START = (
    f"import signal; signal.signal({signal.SIGINT:d}, signal.SIG_IGN); "
    f"from {__name__} import serve; serve()"
)


def serve() -> None:
    """Answer calls from standard input until the parent closes it or dies."""
    replies = os.fdopen(os.dup(1), "wb")
    nowhere = os.open(os.devnull, os.O_WRONLY)
    os.dup2(nowhere, 1)  # what libraries print must not mix with the replies
    with suppress(EOFError, BrokenPipeError, pickle.UnpicklingError), replies:
        _send(replies, "ready")
        while True:
            function, arguments, timeout = _receive(sys.stdin.buffer)
            # This watchdog is a native thread, so it fires even if native code holds the GIL.
            faulthandler.dump_traceback_later(timeout, file=nowhere, exit=True)
            reply = _attempt(function, arguments)
            faulthandler.cancel_dump_traceback_later()
            _send(replies, reply)


def _attempt(function: Callable[..., Any], arguments: Any) -> tuple[Any, Exception | None]:
    try:
        return function(*arguments), None
    except (ImportError, OSError) as error:  # a fault of the installation, not of the item
        return None, ChildProcessError(f"a metric could not be loaded: {error}")
    except Exception as error:
        first = error.args[0] if error.args else None
        text = first.decode(errors="replace") if isinstance(first, bytes) else str(error)
        return None, CallFailed(" ".join(text.split()) or type(error).__name__)


def _send(pipe: IO[bytes] | None, message: Any) -> None:
    pipe = cast("IO[bytes]", pipe)
    pipe.write(pickle.dumps(message))
    pipe.flush()


def _receive(pipe: IO[bytes] | None) -> Any:
    return pickle.load(cast("IO[bytes]", pipe))


def _close(process: "subprocess.Popen[bytes]") -> None:
    with suppress(OSError), process:  # leaving the block closes the pipes and waits
        process.kill()
