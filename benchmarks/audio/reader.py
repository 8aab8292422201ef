"""Reading any audio file as mono float32: whole, in part or block by block."""

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np
import soundfile

from benchmarks.audio.decoders import BLOCK_FRAMES, open_decoder, truncated
from benchmarks.audio.limits import MAX_FRAMES_AT_ONCE, AudioInfo, check_limits
from benchmarks.audio.samples import resample
from methods.errors import InputError

_NEED_RUN_UP = ("VORBIS", "MPEG_LAYER_III")

logger = logging.getLogger(__name__)


class NotFinite(InputError):
    """A file holds NaN or infinite samples."""


class AudioReader:
    """An open file, as mono float32 at its own rate. `open_audio` makes one."""

    def __init__(
        self, path: Path, file: soundfile.SoundFile, frames: int, channel: int | None
    ) -> None:
        self.info = AudioInfo(frames, file.samplerate, file.channels)
        self._path, self._file, self._channel = path, file, channel
        check_limits(path, self.info, channel)

    def blocks(self, size: int, start: int = 0, frames: int | None = None) -> Iterator[np.ndarray]:
        """Yield `frames` from `start` (by default, all) in blocks of `size`; the last is shorter.

        Channels are averaged unless one was chosen. Levels are left as they are, even over 1.0.
        """
        stop = self.info.frames if frames is None else min(start + frames, self.info.frames)
        downmix_energy = channel_energy = 0.0
        for position in range(start, stop, size):
            block = self._read(position, min(size, stop - position))
            if self._channel is not None or self.info.channels == 1:
                yield np.ascontiguousarray(block[:, self._channel or 0])
                continue
            downmix = block.mean(axis=1, dtype=np.float64)
            downmix_energy += downmix @ downmix
            channel_energy += np.square(block, dtype=np.float64).sum() / self.info.channels
            yield downmix.astype(np.float32)
        if frames is None:
            warn_if_cancelled(self._path, self.info.channels, downmix_energy, channel_energy)

    def check_end(self) -> None:
        """Read the last frame, which a truncated file lacks."""
        if self._file.format not in ("OGG", "MP3"):  # checked on opening, and slow to seek
            self._read(self.info.frames - 1, 1)

    def _read(self, start: int, frames: int) -> np.ndarray:
        try:
            if start != self._file.tell():
                self._seek(start)
            block: np.ndarray = self._file.read(frames, "float32", always_2d=True)
        except soundfile.LibsndfileError:
            raise truncated(self._path, "it cannot be decoded to its end") from None
        if len(block) < frames:
            raise truncated(self._path)
        if not np.isfinite(block).all():
            raise NotFinite(f"{self._path}: holds NaN or infinite samples")
        return block

    def _seek(self, start: int) -> None:
        # A seek misses inside the last page of a Vorbis stream, and an MP3 frame needs those
        # before it. Both are exact after a run-up.
        run_up = min(start, BLOCK_FRAMES) if self._file.subtype in _NEED_RUN_UP else 0
        self._file.seek(start - run_up)
        if run_up:
            self._file.read(run_up, "float32")


@contextmanager
def open_audio(path: Path, channel: int | None = None) -> Iterator[AudioReader]:
    """Open a file of any length, to read it block by block.

    Args:
        path: An audio or video file.
        channel: The channel to read, from 0. None averages them all.
    """
    path = Path(path)
    with ExitStack() as stack:
        yield AudioReader(path, *open_decoder(path, stack), channel)


def probe_audio(path: Path) -> AudioInfo:
    """Check a file's header, and that its end is there."""
    with open_audio(path) as reader:
        reader.check_end()
        return reader.info


def read_audio(
    path: Path,
    sample_rate: int | None = None,
    *,
    channel: int | None = None,
    start: int = 0,
    frames: int | None = None,
) -> tuple[np.ndarray, int]:
    """Read mono float32 samples (L,) and their rate.

    Args:
        path: An audio or video file.
        sample_rate: The rate to resample to. None keeps the file's.
        channel: The channel to read, from 0. None averages them all.
        start: The first frame to read, counted at the file's rate.
        frames: How many to read at most, counted at the file's rate. None reads to the end.
    """
    with open_audio(path, channel) as reader:
        file_rate, available = reader.info.sample_rate, max(reader.info.frames - start, 0)
        rate = sample_rate or file_rate
        count = available if frames is None else min(frames, available)
        if count * max(rate / file_rate, 1) > MAX_FRAMES_AT_ONCE:
            raise InputError(
                f"{path}: {count / file_rate / 3600:.1f} hours is too long to read at once; "
                f"the limit is {MAX_FRAMES_AT_ONCE} samples"
            )
        samples = np.empty(count, np.float32)
        for number, block in enumerate(reader.blocks(BLOCK_FRAMES, start, frames)):
            samples[number * BLOCK_FRAMES :][: len(block)] = block
    return resample(samples, file_rate, rate), rate


def warn_if_cancelled(path: Path | str, channels: int, downmix: float, channel: float) -> None:
    """Compare the energy of a `downmix` with that of its average `channel`."""
    # The mean of C unrelated channels keeps 1/C of their energy; 6 dB less is cancellation.
    if 4 * channels * downmix < channel:
        logger.warning("%s: its channels cancel when averaged; use one of them", path)
