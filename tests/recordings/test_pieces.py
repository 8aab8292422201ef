import numpy as np
import pytest

from benchmarks.recordings.chunks import join, split
from benchmarks.recordings.pieces import seam_size, with_pieces

RATE, SIZE, OVERLAP = 1000, 4000, 2000


def pieces_of(chunks):
    return [piece for _, piece in with_pieces(chunks, RATE, OVERLAP)]


def joined(parts, overlap):
    return np.hstack(list(join(parts, overlap)))


@pytest.mark.parametrize("length", [1, SIZE, SIZE + 1, 3 * SIZE - 1])
def test_chunks_in_one_order_are_faded_as_if_they_had_not_been_cut(length):
    random = np.random.default_rng(0)
    sources = random.normal(size=(3, length))
    chunks = [each + random.normal(0, 0.01, each.shape) for each in split([sources], SIZE, OVERLAP)]
    assert joined(pieces_of(chunks), seam_size(RATE)) == pytest.approx(joined(chunks, OVERLAP))


def test_pieces_end_in_the_pauses_and_have_the_order_of_their_chunks():
    sources = np.random.default_rng(0).normal(size=(3, 8000))
    sources[:, 2300:2350] = sources[:, 5700:5750] = 0
    orders = [[0, 1, 2], [1, 2, 0], [0, 2, 1]]
    chunks = [sources[order, n * OVERLAP :][:, :SIZE] for n, order in enumerate(orders)]
    spans = [slice(0, 2335), slice(2325, 5735), slice(5725, 8000)]
    for piece, order, span in zip(pieces_of(chunks), orders, spans, strict=True):
        assert np.array_equal(piece, sources[order, span])


def test_the_shortest_piece_has_room_for_both_seams_and_any_order_keeps_the_sum():
    sources = np.stack([ramp := np.abs(np.arange(8000.0) - 4000), -2 * ramp])
    first, middle, last = pieces_of(split([sources], SIZE, OVERLAP))
    assert middle.shape[1] >= 2 * seam_size(RATE)
    assert joined([first, middle[::-1], last], seam_size(RATE)).sum(axis=0) == pytest.approx(-ramp)


def test_no_chunks_give_no_pieces():
    assert pieces_of([]) == []
