"""Where a network runs, and at what precision."""

import os
from dataclasses import dataclass

import torch

from methods.errors import InputError


@dataclass(frozen=True)
class Placement:
    """A device, and whether matrix products run there in bf16."""

    device: torch.device
    bf16: bool

    @classmethod
    def choose(cls, device: str | torch.device | None, precision: str) -> "Placement":
        """Use a GPU if there is one, and bf16 if the hardware has it, unless told otherwise."""
        chosen = _available(device or ("cuda" if torch.cuda.is_available() else "cpu"))
        return cls(chosen, _has_bf16(chosen) if precision == "auto" else precision == "bf16")

    @classmethod
    def for_scoring(cls, device: str | None, precision: str) -> "Placement":
        """As `choose`, but every CPU takes fp32 unless told otherwise, so that scores agree."""
        chosen = cls.choose(device, precision)
        return (
            cls(chosen.device, False)
            if (chosen.device.type, precision) == ("cpu", "auto")
            else chosen
        )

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


def _available(name: str | torch.device) -> torch.device:
    try:
        device = torch.device(name)
        if name == "cuda" and "LOCAL_RANK" in os.environ and torch.cuda.is_available():
            # Otherwise every process of a launcher would claim memory on the first GPU.
            torch.cuda.set_device(int(os.environ["LOCAL_RANK"]) % torch.cuda.device_count())
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"device {str(name)!r} is not available: {cause}") from None
    return device


def _has_bf16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and torch.cpu._is_avx512_bf16_supported()
