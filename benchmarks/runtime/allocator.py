"""Tuning malloc, for the processes that are ours alone. A library call must not do this."""

import ctypes
import platform


def keep_freed_memory() -> None:
    """Stop glibc from returning each step's activations to the system, only to fault them in."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        mallopt = ctypes.CDLL(None).mallopt
        mallopt(trim_threshold, 512 << 20)
        mallopt(mmap_threshold, 32 << 20)
