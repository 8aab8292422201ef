"""A trained method, applied to a recording of any length, rate and level."""

import logging
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage
from tqdm import tqdm

from benchmarks.audio import AudioInfo, check_limits, downmix, resample
from benchmarks.data import Example
from benchmarks.data.mixing import FRAME_SECONDS, active_level_db, fit_length
from benchmarks.runtime.devices import DeviceAndPrecision
from benchmarks.separation.chunks import chunk_sizes, join, split
from benchmarks.separation.diarization import MAX_STATES, assign
from benchmarks.separation.segments import find_segments
from benchmarks.separation.turns import has_one_person_each
from benchmarks.separation.voices import passages
from benchmarks.storage.code_digests import steady_code
from benchmarks.storage.files import PathLike, digest_of
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import Checkpoint
from benchmarks.systems.estimates import match_scale
from benchmarks.systems.recipe import resolve
from benchmarks.systems.system import LoadedMethod, System
from methods.base import Oracle
from methods.errors import InputError
from methods.registry import get_method

DEFAULT_METHOD = "floss-fast"
_BEST_SCALES = "wild", "cpu"  # of shipped checkpoints, the better first
_MIN_SECONDS = 0.5  # shorter chunks are padded: some networks need several frames
_TREBLE_SECONDS = 0.02
BLOCK_FRAMES = 2**16

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Recording:
    """`read` yields its blocks `(channels, n)`, anew at each call. `name` is for messages."""

    read: Callable[[], Iterable[np.ndarray]]
    info: AudioInfo
    name: str

    @classmethod
    def of(cls, channels: np.ndarray, rate: int, name: str = "samples") -> "Recording":
        """Float32 samples `(channels, L)`."""
        count, frames = channels.shape
        blocks = np.split(channels, range(BLOCK_FRAMES, frames, BLOCK_FRAMES), axis=1)
        return cls(lambda: blocks, AudioInfo(frames, rate, count), name)


@steady_code()
def separate(
    samples: ArrayLike,
    sample_rate: int,
    *,
    method: str | None = None,
    nfe: int | None = None,
    checkpoint: PathLike | None = None,
    seed: int = 0,
    channel: int | None = None,
    device: str | None = None,
    speakers: int | None = None,
) -> np.ndarray:
    """Separate a recording into float32 sources `(K, L)`, at its own rate and level.

    `samples` is `(L,)`, or has several channels along the shorter of two axes, and `sample_rate`
    is in Hz. The other arguments are the flags of `python -m benchmarks.separate`.
    """
    if not isinstance(sample_rate, int | float | np.number) or sample_rate % 1:
        raise InputError(f"sample_rate must be a whole number of Hz, not {sample_rate!r}")
    rate = int(sample_rate)
    recording = Recording.of(_channels(np.asarray(samples), rate, channel), rate)
    separator = Separator(method, nfe, checkpoint, seed, device, speakers)
    sources, done = np.empty((separator.outputs, recording.info.frames), np.float32), 0
    for block in separator.stream(recording):
        sources[:, done : done + block.shape[1]] = block[: separator.outputs]
        done += block.shape[1]
    return sources


class Separator:
    """The checkpoint that is named, or else the method's best shipped one, on its device."""

    def __init__(
        self,
        method: str | None = None,
        nfe: int | None = None,
        checkpoint: PathLike | None = None,
        seed: int = 0,
        device: str | None = None,
        speakers: int | None = None,
    ) -> None:
        weights = _choose_weights(method, checkpoint)
        recipe = weights.recipe if weights else resolve(method or DEFAULT_METHOD)
        nfe = recipe.usual_nfe if nfe is None else nfe
        self.system = System(recipe, weights, nfe, seed)
        hardware = DeviceAndPrecision.choose(device, recipe.train.precision)
        self.sampler = LoadedMethod(self.system.method.to(hardware.device), hardware, nfe, seed)
        self.num_sources = recipe.data.num_sources
        most = max(self.num_sources, int(MAX_STATES ** (1 / self.num_sources)))
        if speakers not in (None, *range(1, most + 1)):
            raise InputError(f"speakers must be from 1 to {most} with this model, not {speakers!r}")
        self.speakers = speakers and int(speakers)
        self.outputs = max(self.num_sources, self.speakers or 0)
        self.removes_noise = self.system.method.removes_noise

    @property
    def digest(self) -> str:
        """Identifies the method and a user's code, the weights, the NFE, seed and speakers."""
        record = self.system.record
        parts = [record.method, record.checkpoint_digest, self.system.nfe, record.seed]
        return digest_of([*parts, *filter(None, [record.code, self.speakers])])

    def stream(self, recording: Recording, scratch: Path | None = None) -> Iterator[np.ndarray]:
        """Blocks with one person in each of `outputs` rows, and then the noise if that is removed.

        Until all is heard, the model's streams wait in a nameless file in the folder `scratch`.
        """
        rate, channels, name = recording.info.sample_rate, recording.info.channels, recording.name
        might_be_apart = channels == self.outputs and self.speakers in (None, channels)
        if might_be_apart and has_one_person_each(passages(recording.read(), rate)):
            logger.info("%s: has one person on each channel, so those are kept", name)
            no_noise = (0, int(self.removes_noise)), (0, 0)
            yield from (np.pad(b / np.float32(channels), no_noise) for b in recording.read())
            return
        with tempfile.TemporaryFile(dir=scratch) as spool:

            def spooled(block: np.ndarray) -> np.ndarray:
                spool.write(block.T.tobytes())
                return block

            streams = map(spooled, join(self._chunks(recording), chunk_sizes(rate)[1]))
            found = assign(find_segments(passages(streams, rate)), self.num_sources, self.speakers)
            if found.doubt:
                logger.warning("warning: %s: the split is in doubt: %s", name, found.doubt)
            spool.seek(0)
            stored = iter(lambda: spool.read(4 * self.num_sources * BLOCK_FRAMES), b"")
            blocks = (np.frombuffer(b, np.float32).reshape(-1, self.num_sources).T for b in stored)
            wholes = split(downmix(recording.read(), None), BLOCK_FRAMES, 0)
            for rows in found.apply(blocks, rate, self.outputs):
                yield np.vstack([rows, next(wholes) - rows.sum(0)]) if self.removes_noise else rows

    def _chunks(self, recording: Recording) -> Iterator[np.ndarray]:
        rate, name = recording.info.sample_rate, recording.name
        (size, overlap), seconds = chunk_sizes(rate), round(recording.info.frames / rate)
        with tqdm(desc=name, total=seconds, unit="s", leave=False, disable=None) as bar:
            for index, chunk in enumerate(split(downmix(recording.read(), name), size, overlap)):
                sources = self.separate_chunk(chunk, rate, index)
                if not np.isfinite(sources).all():
                    raise InputError(f"{name}: the method returned NaN or infinite samples")
                bar.update((index * (size - overlap) + len(chunk)) // rate - bar.n)
                yield sources

    def separate_chunk(self, chunk: np.ndarray, rate: int, index: int) -> np.ndarray:
        """The sources `(K, n)` of a chunk `(n,)`, in any permutation. `index` chooses the noise."""
        if not chunk.any():
            return np.zeros((self.num_sources, len(chunk)), np.float32)
        data = self.system.recipe.data
        padded = np.pad(chunk, (0, max(round(_MIN_SECONDS * rate) - len(chunk), 0)))
        # Not every method is indifferent to level, so it gets that of its training mixtures.
        trained_db = (data.min_level_db + data.max_level_db) / 2 + 10 * np.log10(data.num_sources)
        # The level is read from whole frames, and the only sound may lie in the last few samples.
        level_db = active_level_db(np.pad(chunk, (0, round(FRAME_SECONDS * rate))), rate)
        gain = float(10 ** ((trained_db - level_db) / 20))
        mixture = (padded.astype(np.float64) * gain).astype(np.float32)

        heard = resample(mixture, rate, data.sample_rate)
        estimates, _ = self.sampler(Example(f"chunk{index}", heard, np.zeros((0, len(heard)))))
        if self.removes_noise:  # it takes its share of what the model does not hear
            estimates = np.vstack([estimates, heard - estimates.sum(axis=0)])
        estimates = match_scale(estimates, heard)
        sources = _restore_bandwidth(estimates, heard, data.sample_rate, mixture, rate)
        voices = sources[: self.num_sources, : len(chunk)]
        return (voices.astype(np.float64) / gain).astype(np.float32)


def _choose_weights(method: str | None, checkpoint: PathLike | None) -> Checkpoint | None:
    if method is not None and issubclass(get_method(method), Oracle):
        raise InputError(f"{method} is an oracle: it needs the true sources, so only `run` has it")
    if checkpoint is not None:
        weights = Checkpoint.open(Path(checkpoint), method)
        return weights.for_method(method or weights.recipe.method)
    if not get_method(method := method or DEFAULT_METHOD).trainable:
        return None
    for scale in _BEST_SCALES:
        if (shipped := paths.shipped_path(resolve(method, None, scale))).exists():
            return Checkpoint.open(shipped)
    raise InputError(f"no checkpoint of {method} is shipped; name one with --checkpoint")


def _channels(samples: np.ndarray, rate: int, channel: int | None) -> np.ndarray:
    if samples.dtype.kind not in "fi" or samples.ndim not in (1, 2) or not samples.size:
        raise InputError(
            "samples: expected floats or signed integers of shape (L,), (L, C) or (C, L), "
            f"not {samples.dtype} of shape {samples.shape}"
        )
    rows = np.atleast_2d(samples)
    rows = rows.T if len(rows) > rows.shape[1] else rows
    check_limits("samples", AudioInfo(rows.shape[1], rate, len(rows)), channel)
    with np.errstate(over="ignore"):
        rows = rows.astype(np.float32, copy=False)
    if not np.isfinite(rows).all():
        raise InputError("samples: holds NaN or infinite samples")
    return rows if channel is None else rows[channel, None]


def _restore_bandwidth(
    estimates: np.ndarray, heard: np.ndarray, model_rate: int, mixture: np.ndarray, rate: int
) -> np.ndarray:
    """Resample estimates to the mixture's rate, and share out what the model did not hear.

    That is the band above the model's, and whatever else resampling lost. Nothing more is added,
    so the results add up to `mixture` just when the estimates add up to `heard`.

    Args:
        estimates: `(K, M)` at `model_rate`.
        heard: `(M,)`, the mixture as the model got it.
        mixture: `(L,)` at `rate`.
    """
    if model_rate == rate:
        return estimates
    *sources, kept = (
        fit_length(resample(row, model_rate, rate), len(mixture)) for row in (*estimates, heard)
    )
    times = np.arange(len(mixture)) * (model_rate / rate)
    shares = [np.interp(times, np.arange(len(heard)), s) for s in _shares(estimates, model_rate)]
    return (np.stack(sources) + np.stack(shares) * (mixture - kept)).astype(np.float32)


def _shares(estimates: np.ndarray, rate: int) -> np.ndarray:
    """Each estimate's part `(K, M)` of the treble at each moment: a guess at what lies above."""
    treble = ndimage.convolve1d(estimates.astype(np.float64), [1, -2, 1]) ** 2
    for _ in range(2):  # a triangular window
        treble = ndimage.uniform_filter1d(treble, round(_TREBLE_SECONDS * rate / 2))
    treble = treble.clip(min=0) + 1e-12
    return treble / treble.sum(axis=0)
