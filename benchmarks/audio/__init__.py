"""Finding, reading, resampling and writing audio. See docs/data.md."""

from benchmarks.audio.folders import find_audio, is_hidden, visible_entries
from benchmarks.audio.limits import AudioInfo, check_limits
from benchmarks.audio.reader import open_audio, probe_audio, read_audio, warn_if_cancelled
from benchmarks.audio.samples import resample, write_audio

__all__ = [
    "AudioInfo",
    "check_limits",
    "find_audio",
    "is_hidden",
    "open_audio",
    "probe_audio",
    "read_audio",
    "resample",
    "visible_entries",
    "warn_if_cancelled",
    "write_audio",
]
