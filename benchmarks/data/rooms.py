"""Box-shaped rooms with one microphone, simulated by pyroomacoustics's image method."""

from functools import lru_cache
from importlib.util import find_spec

import numpy as np

from benchmarks.data.draws import Draws
from benchmarks.data.effects import convolved
from methods.errors import InputError

ROOMS = 200
"""Each split has its own, each with its places for the microphone and the speakers."""
SIDES_M = ((3.0, 7.0), (3.0, 6.0), (2.5, 3.2))
HEIGHTS_M = (1.0, 1.8)
FROM_THE_WALLS_M = 0.5


def require_simulator() -> None:
    if find_spec("pyroomacoustics") is None:
        raise InputError("data.reverb needs pyroomacoustics; run `pip install pyroomacoustics`")


def reverberate(
    sources: np.ndarray, rate: int, decays: tuple[float, float], split: str, draws: Draws
) -> np.ndarray:
    """Each of the voices `(K, L)` as the microphone of one of the split's rooms hears it."""
    return convolved(sources, _responses(split, draws.below(ROOMS), decays, len(sources), rate))


@lru_cache(maxsize=2 * ROOMS)
def _responses(
    split: str, number: int, decays: tuple[float, float], speakers: int, rate: int
) -> list[np.ndarray]:
    """Each has the time of flight cut off."""
    import pyroomacoustics as pra

    draws = Draws("room", split, number)
    sides = [draws.uniform(*bounds) for bounds in SIDES_M]
    absorption, order = pra.inverse_sabine(draws.uniform(*decays), sides)
    room = pra.ShoeBox(sides, fs=rate, materials=pra.Material(absorption), max_order=order)

    def place() -> list[float]:
        floor = [draws.uniform(FROM_THE_WALLS_M, side - FROM_THE_WALLS_M) for side in sides[:2]]
        return [*floor, draws.uniform(*HEIGHTS_M)]

    microphone, places = place(), [place() for _ in range(speakers)]
    room.add_microphone(microphone)
    for each in places:
        room.add_source(each)
    room.compute_rir()
    delays = np.linalg.norm(np.subtract(places, microphone), axis=1) / room.c * rate
    return [
        response[int(delay) :].astype(np.float32)
        for response, delay in zip(room.rir[0], delays, strict=True)
    ]
