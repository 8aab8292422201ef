"""A stack of 3 × 3 convolutions with ReLU, in a quarter of the usual multiplications.

This is F(4 × 4, 3 × 3) of Lavin and Gray, "Fast Algorithms for Convolutional Neural Networks"
(2016): with a kernel g, a 6 × 6 tile d gives the 4 × 4 outputs Aᵀ[(G g Gᵀ) ⊙ (Bᵀ d B)]A.
Images are (height, width, channels), in float32.
"""

from collections.abc import Sequence

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

_TILE, _SPAN = 4, 6
_STRIP = 2  # rows of tiles at a time: few enough to stay in cache


def _transforms(points: Sequence[float]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Aᵀ, G and Bᵀ, which evaluate and interpolate polynomials at `points` and at infinity."""
    outputs, kernel, tile = (
        np.vstack([np.vander(points, size, increasing=True), np.eye(size)[-1]])
        for size in (_TILE, 3, _SPAN)
    )
    return outputs.T.astype(np.float32, "C"), kernel, np.linalg.inv(tile).T.astype(np.float32, "C")


_AT, _G, _BT = _transforms([0, 1, -1, 0.5, -2])  # these points round less than the paper's ±2


class ConvolutionStack:
    """Convolutions that keep the size by zero padding, each followed by ReLU.

    Args:
        layers: Each layer's weight (outputs, inputs, 3, 3) and bias. The first has one input.
    """

    def __init__(self, layers: Sequence[tuple[np.ndarray, np.ndarray]]) -> None:
        (weight, bias), *others = layers
        self._first = np.vstack([weight.reshape(-1, 9).T, bias])
        self._others = [
            (np.einsum("ai,ocij,bj->abco", _G, weight, _G).astype(np.float32, "C"), bias)
            for weight, bias in others
        ]

    def __call__(self, plane: np.ndarray) -> np.ndarray:
        """The features of a plane (height, width)."""
        height, width = plane.shape
        padded = np.pad(plane, ((2, 2 + -height % _TILE), (2, 2 + -width % _TILE)))
        # With one input there is nothing to save: multiply each neighbourhood, and a 1.
        patches = np.ones((len(padded) - 2, padded.shape[1] - 2, 10), np.float32)
        patches[..., :9] = sliding_window_view(padded, (3, 3)).reshape(*patches.shape[:2], 9)
        image = patches @ self._first
        _relu(image, image)
        for kernels, bias in self._others:
            image[0] = image[height + 1 :] = image[:, 0] = image[:, width + 1 :] = 0
            image = _layer(image, kernels, bias)
        return image[1 : height + 1, 1 : width + 1]


def _layer(image: np.ndarray, kernels: np.ndarray, bias: np.ndarray) -> np.ndarray:
    """Both images hold whole tiles inside a border of 1. The result's border is left unset."""
    height, width, _ = image.shape
    result = np.empty((height, width, len(bias)), np.float32)
    for top in range(0, height - 2, _STRIP * _TILE):
        bottom = min(top + _STRIP * _TILE, height - 2)
        _strip(image[top : bottom + 2], kernels, bias, result[top + 1 : bottom + 1, 1:-1])
    return result


def _strip(image: np.ndarray, kernels: np.ndarray, bias: np.ndarray, out: np.ndarray) -> None:
    height, width, inputs = image.shape
    rows, columns = height // _TILE, width // _TILE
    half = (_BT @ _tiles(image.reshape(height, -1))).reshape(rows, _SPAN, width, inputs)
    tiles = np.empty((_SPAN, _SPAN, rows, columns, inputs), np.float32)
    np.matmul(_BT, _tiles(half), out=tiles.transpose(2, 0, 3, 1, 4))

    products = tiles.reshape(_SPAN, _SPAN, -1, inputs) @ kernels
    products[1, 1] += bias  # the point 1 counts once in every output

    half = (_AT @ products.reshape(_SPAN, -1)).reshape(_TILE, _SPAN, rows, columns, -1)
    outputs = _AT @ half.transpose(2, 0, 3, 1, 4)
    _relu(outputs.reshape(out.shape), out)


def _tiles(values: np.ndarray) -> np.ndarray:
    """A view of contiguous (..., length, channels) as (..., tiles, 6, channels)."""
    *outer, length, channels = values.shape
    strides = (*values.strides[:-2], _TILE * values.strides[-2], *values.strides[-2:])
    return np.ndarray((*outer, length // _TILE, _SPAN, channels), values.dtype, values, 0, strides)


def _relu(image: np.ndarray, out: np.ndarray) -> None:
    np.maximum(image, np.zeros_like(image[0]), out=out)  # NumPy is slower against a scalar
