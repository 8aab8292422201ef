"""What can be done to voices `(K, L)` before they are added up. The result is the new target."""

from collections.abc import Iterable, Sequence

import numpy as np

from benchmarks.data.draws import Draws

FADE_SECONDS = 0.01
TELEPHONE_HZ = (300, 3400)
ECHO_SECONDS = (0.15, 0.5)
"""The range of the time in which an echo falls by 60 dB."""
ECHO_BELOW_DB = (0.0, 15.0)
"""The range of the direct sound's energy over its echo's."""
_EQUALISER_HZ = 125 * 2.0 ** np.arange(7)


def take_turns(
    sources: np.ndarray, rate: int, overlap: float, turns: Sequence[float]
) -> np.ndarray:
    """Let each voice be heard in its own turn alone, the first one first.

    Args:
        overlap: The share of the whole in which two turns overlap.
        turns: The relative lengths of the stretches in which each voice is alone.
    """
    count, length = sources.shape
    shared = overlap * length / (count - 1)
    alone = np.array(turns) / sum(turns) * (1 - overlap) * length
    starts = np.cumsum(alone + shared) - alone - 2 * shared
    stops = starts + alone + 2 * shared
    starts[0], stops[-1] = -np.inf, np.inf
    inside = np.minimum(np.arange(length) - starts[:, None], stops[:, None] - np.arange(length))
    gains: np.ndarray = np.clip(inside / (FADE_SECONDS * rate) + 0.5, 0, 1).astype(np.float32)
    return sources * gains


def equalise(sources: np.ndarray, rate: int, most_db: float, draws: Draws) -> np.ndarray:
    """Give each voice a random gain in each octave, and keep its energy."""
    hertz = np.fft.rfftfreq(sources.shape[1], 1 / rate).clip(min=1)
    curves = [
        np.interp(
            np.log(hertz),
            np.log(_EQUALISER_HZ),
            [draws.uniform(-most_db, most_db) for _ in _EQUALISER_HZ],
        )
        for _ in sources
    ]
    return at_energy_of(sources, _filtered(sources, 10 ** (np.array(curves) / 20)))


def echo(sources: np.ndarray, rate: int, draws: Draws) -> np.ndarray:
    """Polack's model of a room: each voice's response is an impulse, and noise that dies away."""
    length = round(draws.uniform(*ECHO_SECONDS) * rate)
    noise = np.random.RandomState(draws.below(2**32)).standard_normal((len(sources), length))
    responses = noise * np.logspace(0, -3, length)
    gains = [[10 ** (-draws.uniform(*ECHO_BELOW_DB) / 20)] for _ in sources]
    responses *= gains / np.linalg.norm(responses, axis=1, keepdims=True)
    responses[:, 0] = 1
    return convolved(sources, responses.astype(np.float32))


def convolved(sources: np.ndarray, responses: Iterable[np.ndarray]) -> np.ndarray:
    """Each voice through its own response, at the length and the energy that it had."""
    from scipy.signal import fftconvolve

    heard = [
        fftconvolve(*pair)[: sources.shape[1]] for pair in zip(sources, responses, strict=True)
    ]
    return at_energy_of(sources, np.stack(heard))


def telephone_band(signals: np.ndarray, rate: int) -> np.ndarray:
    """What a telephone line passes, with no delay."""
    hertz, (low, high) = np.fft.rfftfreq(signals.shape[-1], 1 / rate).clip(min=1), TELEPHONE_HZ
    return _filtered(signals, (1 + (low / hertz) ** 8 + (hertz / high) ** 32) ** -0.5)


def at_energy_of(originals: np.ndarray, changed: np.ndarray) -> np.ndarray:
    """`changed`, each scaled to the energy of its original, so that the levels drawn still hold."""
    wanted, found = (np.linalg.norm(each, axis=1, keepdims=True) for each in (originals, changed))
    scaled: np.ndarray = changed * (wanted / found.clip(min=1e-12))
    return scaled


def _filtered(signals: np.ndarray, gains: np.ndarray) -> np.ndarray:
    return np.fft.irfft(np.fft.rfft(signals) * gains, signals.shape[-1]).astype(np.float32)
