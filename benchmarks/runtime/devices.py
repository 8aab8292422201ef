"""Where a network runs, and at what precision."""

import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Self

import torch

from methods.errors import InputError

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class DeviceAndPrecision:
    """A device, and whether matrix products run there in bf16."""

    device: torch.device
    bf16: bool

    @classmethod
    def choose(cls, device: str | torch.device | None, precision: str) -> Self:
        """Use a GPU if there is one, and bf16 if the hardware has it, unless told otherwise."""
        name = device or ("cuda" if torch.cuda.is_available() else None)
        if name and (cause := _why_not(name)):
            raise InputError(cause)
        chosen = torch.device(name or _without_cuda())
        if chosen.type == "cuda":
            torch.backends.cudnn.allow_tf32 = False  # it keeps 10 bits, and differs from a CPU
            torch.backends.cuda.enable_cudnn_sdp(False)  # its gradients are NaN for large logits
        return cls(chosen, _has_bf16(chosen) if precision == "auto" else precision == "bf16")

    @classmethod
    def for_scoring(cls, device: str | None, precision: str) -> Self:
        """As `choose`, but every CPU takes fp32 unless told otherwise, so that scores agree."""
        chosen = cls.choose(device, precision)
        is_plain = chosen.device.type == "cpu" and precision == "auto"
        return cls(chosen.device, bf16=False) if is_plain else chosen

    @property
    def precision(self) -> str:
        return "bf16" if self.bf16 else "fp32"

    @property
    def name(self) -> str:
        """The hardware, for records."""
        if self.device.type == "cuda":
            return torch.cuda.get_device_name(self.device)
        return self.device.type

    def autocast(self) -> torch.autocast:
        """The context to call a method in."""
        # A weight cached during a call without gradients would get none in the next call.
        return torch.autocast(self.device.type, torch.bfloat16, self.bf16, cache_enabled=False)


def why_not_cuda() -> str | None:
    """Why a CUDA build of torch cannot use the NVIDIA card that this machine has, if so."""
    is_hidden = os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1")
    if not torch.version.cuda or is_hidden or torch.cuda.is_available() or not _has_nvidia_card():
        return None
    return _why_not("cuda")


@contextmanager
def out_of_memory(doing: str, remedy: str) -> Iterator[None]:
    """Turn a device's lack of memory into a line that says what to change."""
    try:
        yield
    except RuntimeError as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(f"the device ran out of memory while {doing}; {remedy}") from None


def is_out_of_memory(error: RuntimeError) -> bool:
    """Only CUDA's allocator has an error of its own for it."""
    signs = ("out of memory", "alloc_failed", "can't allocate memory")
    return isinstance(error, torch.OutOfMemoryError) or any(s in str(error).lower() for s in signs)


def _has_nvidia_card() -> bool:
    """By the driver's word or, since the driver may be what is missing, by its PCI vendor ID."""
    vendors = (path.read_text().strip() for path in Path("/sys/bus/pci/devices").glob("*/vendor"))
    return bool(torch.cuda.device_count() or shutil.which("nvidia-smi") or "0x10de" in vendors)


@cache  # so that it warns once
def _without_cuda() -> str:
    """Apple's GPU if it can do our work, or else the CPU."""
    has_mps = torch.backends.mps.is_available()
    if cause := _why_not("mps") if has_mps else why_not_cuda():
        logger.warning("%s; the CPU is used instead", cause)
    return "mps" if has_mps and not cause else "cpu"


def _why_not(name: str | torch.device) -> str | None:
    """Why a device cannot be used, if so."""
    try:
        device = torch.device(name)
        if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
            # Otherwise every process of a launcher would claim memory on the first GPU.
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.zeros(1, device=device).item()
        if device.type == "mps":
            _try_our_work(device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        return f"device {str(name)!r} is not available: {cause}"
    return None


def _try_our_work(device: torch.device) -> None:
    """FFTs and complex numbers, which older releases of macOS lack, and the trainer's AdamW."""
    signal = torch.linspace(-1, 1, 64)
    ours, cpus = (
        torch.fft.irfft(torch.fft.rfft(each.unfold(0, 16, 8)) * 1j).cpu()
        for each in (signal.to(device), signal)
    )
    if not torch.allclose(ours, cpus, atol=1e-4):
        raise RuntimeError("its Fourier transform differs from the CPU's")
    weight = torch.ones(1, device=device, requires_grad=True)
    weight.grad = torch.ones_like(weight)
    optimizer = torch.optim.AdamW([weight], torch.ones((), device=device), fused=True)
    optimizer.found_inf = torch.zeros((), device=device)  # type: ignore[attr-defined]
    optimizer.step()


def _has_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
