"""Running jobs on this machine's cores or GPUs."""

import os
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from queue import LifoQueue

from benchmarks.experiments.job import Job, Slot
from benchmarks.experiments.process import JobProcess
from benchmarks.experiments.schedule import Outcome
from benchmarks.runtime.cores import available_cores


def local_slots(device: str | None, count: int | None) -> list[Slot]:
    """Divide the machine into `count` slots; by default one for each GPU, or else each core."""
    import torch

    from benchmarks.runtime.devices import Placement

    chosen, cores = Placement.choose(device, "fp32").device, available_cores()
    devices = [str(chosen)]
    if chosen == torch.device("cuda"):
        devices = [f"cuda:{index}" for index in range(torch.cuda.device_count())]
    count = count or (cores if chosen.type == "cpu" else len(devices))
    return [Slot(devices[i % len(devices)], max(1, cores // count)) for i in range(count)]


class InThisProcess:
    """One job at a time, with its progress bars, and within reach of a debugger."""

    capacity = 1

    def __init__(self, slot: Slot) -> None:
        self._slot = slot

    def start(self, job: Job) -> Outcome:
        outcome = Outcome()
        outcome.set_result(job.attempt(self._slot))
        return outcome

    def close(self) -> None:
        self._slot.close()


class Pool:
    """A process for each slot, which takes one job after another.

    Args:
        logs: The folder for what the jobs print.
    """

    def __init__(self, slots: Sequence[Slot], logs: Path) -> None:
        self.capacity, self._logs = len(slots), logs
        self._threads = ThreadPoolExecutor(self.capacity)
        self._processes = [_process_for(slot) for slot in slots]
        self._idle: LifoQueue[JobProcess] = LifoQueue()  # one that has started is preferred
        for process in reversed(self._processes):
            self._idle.put(process)

    def start(self, job: Job) -> Outcome:
        return self._threads.submit(self._run, job)

    def close(self) -> None:
        for process in self._processes:
            process.stop()
        self._threads.shutdown()
        for process in self._processes:
            process.close()

    def _run(self, job: Job) -> str | None:
        process = self._idle.get()
        try:
            return process.run(job, self._logs / f"{job.name}.log")
        finally:
            self._idle.put(process)


def _process_for(slot: Slot) -> JobProcess:
    threads = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")
    environment = dict.fromkeys(threads, str(slot.cores))
    kind, _, index = (slot.device or "").partition(":")
    if kind == "cuda" and index:  # it sees its own GPU alone, so no library can touch another
        visible = os.environ.get("CUDA_VISIBLE_DEVICES")
        environment["CUDA_VISIBLE_DEVICES"] = visible.split(",")[int(index)] if visible else index
        slot = Slot(kind, slot.cores)
    return JobProcess(slot, environment)
