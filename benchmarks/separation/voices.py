"""Two pretrained networks: where there is speech, and what a voice is like.

They are Silero VAD (MIT) and Resemblyzer's GE2E encoder (Wan et al., 2018; Apache-2.0). Their
weights are read from their makers' packages, which are not imported: one would set torch's number
of threads, and the other takes seconds to load libraries that are not needed here.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import cache, cached_property
from importlib.metadata import distribution

import numpy as np
import onnxruntime
import torch
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, signal
from torch import nn

from benchmarks.audio import resample
from benchmarks.data.mixing import active_level_db, fit_length
from benchmarks.separation.chunks import split
from methods.layers.bands import mel_edges

RATE, HOP = 16000, 160
FRAME_SECONDS = HOP / RATE

_PASSAGE_SECONDS = 30
_DETECTOR_HOP, _DETECTOR_CONTEXT, _DETECTOR_RMS = 512, 64, 0.1
_WINDOW, _BANDS, _WIDTH = 400, 40, 256
_ENCODER_POWER = 2e-3


class Passage:
    """Some signals `(K, n)` at `RATE`, scaled so that the active level of their sum is 1."""

    def __init__(self, signals: np.ndarray) -> None:
        self.signals = signals

    @cached_property
    def mixture(self) -> "Passage":
        """Their sum."""
        return Passage(self.signals.sum(axis=0, keepdims=True))

    @cached_property
    def mels(self) -> np.ndarray:
        """Mel powers `(K, frames, bands)`, as the encoder takes them."""
        padded = np.pad(self.signals, [(0, 0), (_WINDOW // 2, _WINDOW // 2 - 1)])
        frames = sliding_window_view(padded, _WINDOW, axis=1)[:, ::HOP]
        spectra = fft.rfft(frames * signal.get_window("hann", _WINDOW).astype(np.float32))
        return np.abs(spectra) ** 2 @ _mel_filters()

    @cached_property
    def powers(self) -> np.ndarray:
        """The mean square `(K, frames)`, roughly."""
        return self.mels.sum(axis=2, dtype=np.float64) / _WINDOW

    @cached_property
    def speech(self) -> np.ndarray:
        """The probability `(K, frames)` of speech."""
        padding = _DETECTOR_CONTEXT, -self.signals.shape[1] % _DETECTOR_HOP
        state, rows = np.zeros((1, 1, 128), np.float32), []
        for padded in np.pad(_DETECTOR_RMS * self.signals, [(0, 0), padding]):
            inputs = sliding_window_view(padded, _DETECTOR_CONTEXT + _DETECTOR_HOP)[::_DETECTOR_HOP]
            (found,) = _detector().run(["speech_probs"], {"input": inputs, "h": state, "c": state})
            centres = (np.arange(len(inputs)) + 0.5) * _DETECTOR_HOP / HOP
            rows.append(np.interp(np.arange(self.signals.shape[1] // HOP), centres, found.ravel()))
        return np.stack(rows)


def passages(blocks: Iterable[np.ndarray], rate: int) -> Iterator[Passage]:
    """A recording's blocks `(K, n)`, half a minute at a time, each in whole frames."""
    for chunk in split(blocks, _PASSAGE_SECONDS * rate, 0):
        length = -(-chunk.shape[1] * RATE // (rate * HOP)) * HOP
        signals = np.stack([fit_length(row, length) for row in resample(chunk, rate, RATE)])
        level_db = active_level_db(signals.sum(axis=0), RATE)
        gain = 10 ** (-level_db / 20) if np.isfinite(level_db) else 0.0
        yield Passage((signals.astype(np.float64) * gain).astype(np.float32))


@torch.no_grad()
def embed(stretches: Sequence[np.ndarray], frames: int) -> np.ndarray:
    """A unit vector for each stretch `(n, bands)` of mel powers, whatever its level.

    Each is cut to its middle `frames`, or repeated up to them: the encoder's output depends on
    the length almost as much as on the voice.
    """
    middles = (each[max(len(each) - frames, 0) // 2 :] for each in stretches)
    mels = np.stack([np.resize(each, (frames, _BANDS)) for each in middles], axis=1)
    mels *= _ENCODER_POWER * _WINDOW / (mels.sum(axis=2, keepdims=True).mean(axis=0) + 1e-20)
    encoder = _encoder()
    last = encoder["lstm"](torch.from_numpy(mels))[0][-1]
    return nn.functional.normalize(encoder["linear"](last).relu()).numpy()


@cache
def _mel_filters() -> np.ndarray:
    """Slaney's triangles `(bins, bands)`, of unit area."""
    corners = sliding_window_view(mel_edges(RATE, _BANDS + 1), 3)
    hertz = fft.rfftfreq(_WINDOW, 1 / RATE)
    triangles = [np.interp(hertz, each, [0, 2 / np.ptp(each), 0]) for each in corners]
    return np.stack(triangles, axis=1, dtype=np.float32)


@cache
def _detector() -> onnxruntime.InferenceSession:
    path = distribution("silero-vad").locate_file("silero_vad/data/silero_vad_16k_sequence.onnx")
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(str(path), options, ["CPUExecutionProvider"])


@cache
def _encoder() -> nn.ModuleDict:
    path = distribution("resemblyzer").locate_file("resemblyzer/pretrained.pt")
    weights = torch.load(str(path), "cpu", weights_only=True)["model_state"]
    with torch.device("meta"):
        layers = {"lstm": nn.LSTM(_BANDS, _WIDTH, 3), "linear": nn.Linear(_WIDTH, _WIDTH)}
    encoder = nn.ModuleDict(layers)
    encoder.load_state_dict({name: weights[name] for name in encoder.state_dict()}, assign=True)
    return encoder
