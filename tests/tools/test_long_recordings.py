import numpy as np
import pytest
import soundfile

from tools.measure_long_recordings import (
    RATE,
    in_oracle_order,
    joined,
    lone_voices_db,
    pair_speakers,
)


@pytest.mark.parametrize("order", [[0, 1], [1, 0]])
def test_lone_voices_are_judged_under_one_order_and_without_overlaps(order):
    speaking = np.repeat([[1, 1, 0, 0, 1, 0], [0, 1, 1, 0, 0, 0]], RATE, axis=1).astype(bool)
    speaking[1, -RATE // 2 :] = True  # too short to count
    files = np.repeat([[1, 5, 0.01, 5, 0.1, 5], [0.1, 5, 1, 5, 1, 5]], RATE, axis=1)
    assert lone_voices_db(files[order], speaking) == [20, -20, 40]


def test_the_oracle_orders_overlapping_parts_of_any_lengths():
    sources = np.random.default_rng(0).normal(size=(2, 900))
    parts = [sources[::-1, :110], sources[:, 100:610], sources[::-1, 600:]]
    assert np.array_equal(joined(in_oracle_order(parts, sources, 10), 10), sources)


def test_pairs_are_distinct_and_use_every_speaker_before_any_twice(tmp_path):
    for speaker in range(6):
        (tmp_path / str(speaker)).mkdir()
        soundfile.write(tmp_path / f"{speaker}/a.wav", np.ones(100), RATE)
    pairs = [frozenset(files[0] for files in pair) for pair in pair_speakers(tmp_path, 9)]
    assert len(set(pairs)) == 9
    assert len(frozenset.union(*pairs[:3])) == 6
    with pytest.raises(SystemExit, match="too few"):
        pair_speakers(tmp_path, 10)
