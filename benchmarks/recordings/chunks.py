"""Cutting a stream of samples into overlapping chunks, and fading them back together."""

from collections.abc import Iterable, Iterator

import numpy as np


def split(blocks: Iterable[np.ndarray], size: int, overlap: int) -> Iterator[np.ndarray]:
    """Yield chunks `(..., size)` that each begin with the last `overlap` samples of the one before.

    The blocks may have any lengths. The last chunk may be shorter, but always has new samples.
    """
    if not 0 < 2 * overlap <= size:
        raise ValueError(f"the overlap ({overlap}) must be at most half the chunk ({size})")
    pending: np.ndarray | None = None
    for block in blocks:
        pending = block if pending is None else np.concatenate([pending, block], axis=-1)
        while pending.shape[-1] > size:
            yield pending[..., :size]
            pending = pending[..., size - overlap :]
    if pending is not None and pending.shape[-1]:
        yield pending


def join(chunks: Iterable[np.ndarray], overlap: int) -> Iterator[np.ndarray]:
    """Undo `split`, in blocks. Across each overlap one chunk fades into the next."""
    held: np.ndarray | None = None
    for chunk in chunks:
        if held is not None:
            yield held[..., :-overlap]
            tail, chunk = held[..., -overlap:], chunk.copy()
            chunk[..., :overlap] = crossfade(tail, chunk[..., :overlap])
        held = chunk
    if held is not None:
        yield held


def crossfade(before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """Fade from one version `(..., n)` of a stretch to another. Where they agree, it is kept."""
    length = before.shape[-1]
    fade_in = np.sin(np.pi / 2 * (np.arange(length) + 0.5) / length).astype(np.float32) ** 2
    faded: np.ndarray = before + fade_in * (after - before)
    return faded
