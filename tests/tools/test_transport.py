import numpy as np
import pytest

from benchmarks.data import Example
from benchmarks.systems.recipe import resolve
from tools.measure_transport import moved_examples


@pytest.mark.parametrize("distinct", [True, False])
def test_transport_moves_examples_only_between_equal_mixtures(distinct):
    recipe = resolve("floss", "4", "smoke", {"train.batch_size": 4})
    sources = np.random.default_rng(0).standard_normal((12, 2, 4000), np.float32)
    stream = [sources[number if distinct else 0] for number in range(12)]
    stream = [Example("example", each.sum(0), each) for each in stream]
    if distinct:
        assert moved_examples(recipe, stream, 3) == {1000: 0, 0: 0}
    else:
        assert all(moved_examples(recipe, stream, 3).values())
