"""The threads and processes that score, which one evaluation may leave to the next."""

from concurrent.futures import ThreadPoolExecutor

from benchmarks.runtime.cores import available_cores
from benchmarks.runtime.workers import Workers
from methods.errors import InputError

_MAX_DEFAULT_WORKERS = 16


class ScoringPool:
    """Threads that each keep a scoring process busy. Both start when first needed.

    Args:
        count: How many; by default one for each core.
        cores: What separating and scoring have between them; by default all that are available.

    Attributes:
        backlog: How many mixtures may await their scores while the next is separated. It bounds
            the audio in memory. With a single core it is 0: the two kinds of work take turns.
    """

    def __init__(self, count: int | None = None, cores: int | None = None) -> None:
        if count is not None and count < 1:
            raise InputError(f"workers must be at least 1, not {count}")
        self.cores = cores or available_cores()
        count = count or min(self.cores, _MAX_DEFAULT_WORKERS)
        self.backlog = 0 if count == self.cores == 1 else 2 * count
        self.threads = ThreadPoolExecutor(count)
        self.workers = Workers()

    def close(self) -> None:
        """End the threads and the processes."""
        self.threads.shutdown()
        self.workers.close()
