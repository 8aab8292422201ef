"""Signals as a browser takes them: sound and spectrogram, each inside a `data:` address."""

import base64
import io
from dataclasses import dataclass

import numpy as np
import soundfile
from matplotlib import colormaps
from PIL import Image
from scipy.signal import ShortTimeFFT

MAX_SECONDS = 30
RANGE_DB = 70

_PEAK = 0.9
_FRAME_SECONDS = 0.032
_IMAGE_SIZE = 640, 160


@dataclass(frozen=True)
class Clip:
    """The addresses of one signal's WAV audio and JPEG spectrogram."""

    audio: str
    image: str


def match_level(estimate: np.ndarray, reference: np.ndarray, mixture: np.ndarray) -> np.ndarray:
    """An estimate `(L,)` at its reference's power, since a method may leave the scale free.

    That of a silent reference is only kept from being louder than the mixture.
    """
    own, wanted, most = (
        np.linalg.norm(signal.astype(np.float64)) for signal in (estimate, reference, mixture)
    )
    scaled: np.ndarray = estimate * ((wanted or min(own, most)) / own) if own else estimate
    return scaled


def make_clips(signals: list[np.ndarray], rate: int) -> list[Clip]:
    """Clips with one gain, so that none is clipped, and the colour scale of the first."""
    gain = _PEAK / max(_PEAK, *(float(np.abs(signal).max()) for signal in signals))
    top_db = float(_spectrogram_db(signals[0], rate).max())
    return [
        Clip(_wav(signal * gain, rate), _jpeg(_spectrogram_db(signal, rate) - top_db))
        for signal in signals
    ]


def _spectrogram_db(signal: np.ndarray, rate: int) -> np.ndarray:
    frame = round(_FRAME_SECONDS * rate)
    padded = np.pad(signal.astype(np.float64), (0, max(frame - len(signal), 0)))
    stft = ShortTimeFFT.from_window("hann", rate, frame, frame - frame // 4)
    power: np.ndarray = stft.spectrogram(padded, p0=0, p1=len(padded) // stft.hop + 1)
    return 10 * np.log10(power + 1e-20)


def _jpeg(levels_db: np.ndarray) -> str:
    colours = colormaps["magma"](np.clip(1 + levels_db[::-1] / RANGE_DB, 0, 1), bytes=True)
    buffer = io.BytesIO()
    Image.fromarray(colours[..., :3]).resize(_IMAGE_SIZE).save(buffer, "JPEG", quality=85)
    return _address("image/jpeg", buffer)


def _wav(signal: np.ndarray, rate: int) -> str:
    # FLAC would be smaller, but Chromium cannot always seek in it.
    buffer = io.BytesIO()
    soundfile.write(buffer, signal, rate, "PCM_16", format="WAV")
    return _address("audio/wav", buffer)


def _address(media_type: str, buffer: io.BytesIO) -> str:
    return f"data:{media_type};base64,{base64.b64encode(buffer.getvalue()).decode()}"
