from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks.data.base import Draws
from benchmarks.data.mixing import active_level_db
from tools.make_noise import LENGTH, RATE, hum, noises


def test_every_kind_is_made_at_one_level_even_from_a_single_knock():
    knock = np.zeros(20 * RATE)
    knock[RATE : RATE + 800] = np.random.default_rng(0).normal(0, 0.1, 800)
    soundfile.write("knock.wav", knock, RATE)
    made = dict(noises([Path("knock.wav")], [Path("knock.wav")], 20))
    kinds = Counter(name.split("-")[0] for name in made)
    assert kinds == {"recorded": 12, "hiss": 4, "babble": 3, "hum": 1}
    assert {len(samples) for samples in made.values()} == {LENGTH}
    assert [active_level_db(each, RATE) for each in made.values()] == pytest.approx([-35] * 20)


def test_hum_lies_on_the_harmonics_of_the_mains():
    power = np.abs(np.fft.rfft(hum(Draws(0))[0])) ** 2
    on_harmonics = max(power[:: hertz * LENGTH // RATE].sum() for hertz in (50, 60))
    assert on_harmonics == pytest.approx(power.sum())
