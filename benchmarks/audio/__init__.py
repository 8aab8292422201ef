"""Finding, reading, resampling and writing audio. See docs/data.md."""

from benchmarks.audio.folders import audio_in, find_audio, is_hidden, subfolders
from benchmarks.audio.limits import AudioInfo, check_limits
from benchmarks.audio.reader import (
    NotFinite,
    open_audio,
    probe_audio,
    read_audio,
    warn_if_cancelled,
)
from benchmarks.audio.samples import resample, write_audio

__all__ = [
    "AudioInfo",
    "NotFinite",
    "audio_in",
    "check_limits",
    "find_audio",
    "is_hidden",
    "open_audio",
    "probe_audio",
    "read_audio",
    "resample",
    "subfolders",
    "warn_if_cancelled",
    "write_audio",
]
