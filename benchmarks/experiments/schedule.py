"""Starting each job once its turn has come, and outliving those that fail."""

import logging
import time
from collections.abc import Sequence
from concurrent.futures import FIRST_COMPLETED, Future, wait
from datetime import timedelta
from typing import Protocol

from benchmarks.experiments.job import Job

logger = logging.getLogger(__name__)

Outcome = Future[str | None]
"""None once a job has succeeded, or why it failed."""


class Runner(Protocol):
    """A place where up to `capacity` jobs run at once."""

    capacity: int

    def start(self, job: Job) -> Outcome:
        """Start a job."""

    def close(self) -> None:
        """Stop whatever still runs."""


def run_jobs(jobs: Sequence[Job], runner: Runner) -> dict[str, str]:
    """Run the jobs, the earlier ones first, and return why any failed, by name."""
    waiting = list(jobs)
    running: dict[Outcome, tuple[Job, float]] = {}
    ended: dict[str, str | None] = {}

    def end(job: Job, failure: str | None, started: float) -> None:
        ended[job.name] = failure
        prefix = f"[{len(ended)}/{len(jobs)}] {job.name}"
        if failure is None:
            logger.info("%s took %s", prefix, timedelta(seconds=round(time.monotonic() - started)))
        else:
            logger.error("%s failed: %s", prefix, failure)

    while waiting or running:
        ready = [job for job in waiting if {job.needs, job.after} <= {None, *ended}]
        if ready and len(running) < runner.capacity:
            job, now = ready[0], time.monotonic()
            waiting.remove(job)
            if job.needs and ended[job.needs] is not None:
                end(job, f"it needs {job.needs}", now)
            else:
                logger.info("starting %s", job.name)
                running[runner.start(job)] = job, now
            continue
        for outcome in wait(running, return_when=FIRST_COMPLETED).done:
            job, started = running.pop(outcome)
            error = outcome.exception()
            end(job, str(error) if error else outcome.result(), started)
    return {name: failure for name, failure in ended.items() if failure is not None}
