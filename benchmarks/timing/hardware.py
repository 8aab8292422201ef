"""The machine: what it is, how fast it multiplies matrices, and how much of it a job holds."""

import gc
import os
import platform
import re
from contextlib import suppress
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path

import torch

from benchmarks.runtime.cores import available_cores
from benchmarks.runtime.devices import Placement
from benchmarks.timing.processes import peak_resident_bytes
from benchmarks.timing.record import Machine

_PACKAGES = (
    *("floss-bench", "torch", "numpy", "scipy", "soundfile", "onnxruntime"),
    *("mir_eval", "pystoi", "pesq", "speechmos"),
)
_ALLOCATOR_VARIABLES = ("MALLOC_MMAP_THRESHOLD_", "MALLOC_TRIM_THRESHOLD_")


class Matmul:
    """A product of square matrices, large enough to reach the device's peak."""

    SIDES = {"cpu": 2048, "mps": 4096}

    def __init__(self, placement: Placement) -> None:
        size = self.SIDES.get(placement.device.type, 8192)
        dtype = torch.bfloat16 if placement.bf16 else torch.float32
        self.flops = 2 * size**3
        self._matrices = torch.randn(3, size, size, dtype=dtype, device=placement.device)

    def __call__(self) -> None:
        left, right, product = self._matrices
        torch.mm(left, right, out=product)
        wait_for(product.device)


def wait_for(device: torch.device) -> None:
    """Return once the device has done all that it was given."""
    if device.type != "cpu":
        torch.accelerator.synchronize(device)


def peak_bytes(device: torch.device) -> int | None:
    """The most that this process has held: tensors on a CUDA device, or else resident memory."""
    if device.type == "cuda":
        return torch.cuda.max_memory_allocated(device)
    return peak_resident_bytes()


def forget_peak(device: torch.device) -> None:
    """Free what earlier work left, and let `peak_bytes` count from now, where the system allows."""
    gc.collect()
    if device.type == "cuda":
        torch.cuda.empty_cache()
        torch.cuda.reset_peak_memory_stats(device)
    else:
        with suppress(OSError):
            Path("/proc/self/clear_refs").write_text("5")


def describe(placement: Placement) -> Machine:
    """The hardware and software, with nothing that names the user or the host."""
    processor = platform.processor() or platform.machine()
    with suppress(OSError, IndexError):
        processor = re.findall(r"model name\s*: (.+)", Path("/proc/cpuinfo").read_text())[0]
    versions = {"python": platform.python_version()}
    for package in _PACKAGES:
        with suppress(PackageNotFoundError):
            versions[package] = version(package)
    return Machine(
        system=f"{platform.system()} {platform.machine()}",
        processor=processor,
        cores=available_cores(),
        threads=torch.get_num_threads(),
        device=placement.name,
        environment={name: os.environ[name] for name in _ALLOCATOR_VARIABLES if name in os.environ},
        versions=versions,
    )
