"""Resampling and writing samples that are in memory."""

from pathlib import Path

import numpy as np
import soxr

from benchmarks.storage.files import atomic_path


def resample(samples: np.ndarray, from_rate: int, to_rate: int) -> np.ndarray:
    """Resample along the last axis with soxr. There is no delay, and the length is rounded."""
    if from_rate == to_rate or samples.size == 0:
        return samples
    rows = samples.reshape(-1, samples.shape[-1])
    resampled = np.stack([soxr.resample(row, from_rate, to_rate) for row in rows])
    return resampled.reshape(*samples.shape[:-1], resampled.shape[-1])


def write_audio(path: Path, samples: np.ndarray, sample_rate: int) -> None:
    """Write samples (L,) as a float32 WAV file, atomically. Nothing is clipped."""
    # Not libsndfile: it stamps float files with the time, and hides why a write failed.
    from scipy.io import wavfile

    with atomic_path(path) as temporary:
        wavfile.write(temporary, sample_rate, np.asarray(samples, np.float32))
