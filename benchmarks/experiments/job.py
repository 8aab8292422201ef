"""A job, and the share of a machine that it is given."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

from benchmarks.evaluation.pool import ScoringPool
from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass
class Slot:
    """A device and some cores, on which jobs run one after another."""

    device: str | None
    cores: int

    @cached_property
    def scorers(self) -> ScoringPool:
        """Kept from job to job, because a scoring process takes seconds to start."""
        return ScoringPool(cores=self.cores)

    def close(self) -> None:
        """End the scoring processes."""
        self.scorers.close()


@dataclass(frozen=True)
class Job:
    """Work that may be sent to another process, and that resumes if it is started again.

    Attributes:
        name: Unique in the study, and usable as a file name.
        needs: The job that must succeed first.
        after: A job that must end first, in whatever way.
    """

    name: str
    work: Callable[[Slot], None]
    needs: str | None = None
    after: str | None = None

    def attempt(self, slot: Slot) -> str | None:
        """Do the work. Return None, or one line on why it failed."""
        try:
            self.work(slot)
        except InputError as error:
            return str(error)
        except Exception as error:
            logger.exception("%s raised an exception", self.name)
            return f"{type(error).__name__}: {error}".splitlines()[0]
        return None
