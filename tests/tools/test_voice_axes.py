import numpy as np
import pytest

from tools.fit_voice_axes import fit_axes


def test_an_axis_counts_by_how_well_it_tells_speakers_apart():
    """Speakers differ by a variance of 9 in one feature. The other varies only with the words."""
    random = np.random.default_rng(0)
    means = random.normal(0, [3, 0], (2000, 2))
    axes = fit_axes([random.normal(mean, [1, 50], (200, 2)) for mean in means])
    telling, idle = np.square(np.diag([1, 50]) @ axes).sum(axis=1)
    assert telling == pytest.approx(9 / (9 + 1), abs=0.02)
    assert idle == pytest.approx(0, abs=0.02)
