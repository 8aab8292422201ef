"""The size of a recording, and the most that is accepted."""

from dataclasses import dataclass
from pathlib import Path

from methods.errors import InputError

MIN_SAMPLE_RATE, MAX_SAMPLE_RATE = 1000, 384_000
MAX_CHANNELS = 64
MAX_HOURS = 24
MAX_FRAMES_AT_ONCE = 2**29
"""2 GB of float32, or 3 hours at 48 kHz. Longer files are read in blocks."""


@dataclass(frozen=True)
class AudioInfo:
    """A file's length, rate and number of channels."""

    frames: int
    sample_rate: int
    channels: int


def check_limits(path: Path | str, info: AudioInfo, channel: int | None = None) -> None:
    """Refuse a rate, a number of channels or a duration past the limits, or a missing channel."""
    if not MIN_SAMPLE_RATE <= info.sample_rate <= MAX_SAMPLE_RATE:
        limits = f"{MIN_SAMPLE_RATE} to {MAX_SAMPLE_RATE} Hz"
        raise InputError(f"{path}: its rate of {info.sample_rate} Hz is outside {limits}")
    if info.channels > MAX_CHANNELS:
        raise InputError(f"{path}: has {info.channels} channels; the limit is {MAX_CHANNELS}")
    if info.frames > MAX_HOURS * 3600 * info.sample_rate:
        raise InputError(f"{path}: is longer than the limit of {MAX_HOURS} hours")
    if channel is not None and not 0 <= channel < info.channels:
        raise InputError(f"{path}: has channels 0 to {info.channels - 1}, not {channel}")
