"""Fresh processes, in which peak memory and compilation owe nothing to earlier work."""

import re
import subprocess
import sys
from collections.abc import Callable
from contextlib import closing
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.runtime.children import Child
from benchmarks.timing.clock import interleaved

T = TypeVar("T")

_STATUS = Path("/proc/self/status")


def in_fresh_process(function: Callable[..., T], *arguments: Any) -> T:
    """Return `function(*arguments)`, computed by a new interpreter."""
    with closing(Child()) as child:
        return child.call(function, *arguments)


def peak_resident_bytes() -> int | None:
    """The most memory that this process has held, or None if the system does not say."""
    if sys.platform == "darwin":
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    # On Linux, `ru_maxrss` starts from the peak of the parent.
    found = _STATUS.exists() and re.search(rb"VmHWM:\s*(\d+) kB", _STATUS.read_bytes())
    return 1024 * int(found[1]) if found else None


def measure_help() -> list[float]:
    """The seconds that `floss-bench --help` takes, the interpreter's start included."""
    command = [sys.executable, "-c", "from benchmarks.cli import main; main(['--help'])"]
    root = Path(__file__).parents[2]
    return interleaved(
        [lambda: subprocess.run(command, cwd=root, check=True, capture_output=True)], 1.0
    )[0]
