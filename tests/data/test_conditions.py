from itertools import product
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks import api
from benchmarks.data import DataSettings, augment, open_corpus
from benchmarks.data.augment import Noises
from benchmarks.data.base import Draws
from benchmarks.data.mixing import active_level_db
from benchmarks.systems.checkpoints import Checkpoint
from methods import InputError

RATE = 8000
SHORT = {"sample_rate": RATE, "train_seconds": 0.5, "test_seconds": 0.5}
QUICK = {"scale": "smoke", "metrics": ["si_sdri"], "workers": 1}


@pytest.fixture
def corpus(librispeech):
    return lambda **settings: open_corpus(librispeech, DataSettings(**SHORT, **settings))


@pytest.fixture
def noise(write_tone):
    """Training's is a tone of 3000 Hz. The test's, of 3500 Hz, is shorter than a mixture."""
    write_tone(Path("noise/train/a.wav"), 3000, rate=22_050)
    write_tone(Path("noise/test/b.flac"), 3500, seconds=0.2)
    return "noise"


def pitch(samples):
    return np.abs(np.fft.rfft(samples, RATE)).argmax()


def heard(sources):
    return np.abs(sources.reshape(len(sources), -1, 80)).max(axis=2) > 0


def test_noise_comes_from_the_splits_own_files_at_the_snr_and_is_no_target(corpus, noise):
    plain, noisy = corpus(), corpus(noise=noise, noise_snr_db=(0, 10))
    assert noisy.test_set().record.name == "librispeech-noise0to10dB"
    for hertz, before, after in [
        (3500, plain.test_set(), noisy.test_set()),
        (3000, plain.dev_set(), noisy.dev_set()),
        (3000, plain.training_stream(0), noisy.training_stream(0)),
    ]:
        ratios = []
        for index in range(3):
            np.testing.assert_array_equal(after[index].sources, before[index].sources)
            voices = before[index].mixture
            rest = after[index].mixture - voices
            assert pitch(rest) == hertz
            ratios.append(active_level_db(voices, RATE) - active_level_db(rest, RATE))
        assert 0 <= min(ratios) < max(ratios) <= 10


def test_other_noise_makes_another_test_set_and_another_place_does_not(corpus, noise, write_tone):
    before = corpus(noise=noise).test_set().record.digest
    assert corpus(noise=str(Path(noise).rename("moved"))).test_set().record.digest == before
    write_tone(Path("moved/test/b.flac"), 3600, seconds=0.2)
    assert corpus(noise="moved").test_set().record.digest != before


def test_every_noise_file_counts_toward_a_digest(corpus, write_tone):
    for split, number in product(("train", "test"), range(48)):
        write_tone(Path(f"noise/{split}/{number:02d}.wav"), 1000 + number, seconds=0.1)

    def digests():
        noisy = corpus(noise="noise")
        return noisy.test_set().record.digest, noisy.training_stream(0).audio

    before = digests()
    for split in ("train", "test"):
        write_tone(Path(f"noise/{split}/01.wav"), 2000, seconds=0.1)  # outside any even sample
    assert not set(digests()) & set(before)


def test_noise_with_no_splits_is_divided(corpus, write_tone):
    for number in range(20):
        write_tone(Path(f"noise/{number}.wav"), 1000 + 100 * number, seconds=0.1)
    test, dev, train = (
        {file.id for file in Noises(Path("noise"), split).files}
        for split in ("test", "dev", "train")
    )
    assert (len(test), len(dev), len(train), len(test | dev | train)) == (2, 2, 16, 20)

    held_out = Path("noise").rename("test")
    assert len(Noises(held_out, "test").files) == 20
    write_tone(Path("lone/a.wav"))
    for folder in ("test", "lone"):
        corpus(noise=folder).test_set()
        with pytest.raises(InputError, match="is for the test"):
            corpus(noise=folder).training_stream(0)


@pytest.mark.parametrize(
    ("name", "value"), [("noise_snr_db", (0, 10)), ("noise_share", 0.5), ("reverb_share", 0.5)]
)
def test_a_detail_without_its_condition_is_refused(corpus, name, value):
    with pytest.raises(InputError, match=f"data.{name} has no effect without data.{name[:5]}"):
        corpus(**{name: value}).training_stream(0)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("overlap", [0.0, 0.2, 0.6])
def test_turns_overlap_for_the_share_that_is_asked(count, overlap):
    gains = augment.take_turns(np.ones((count, 24_000), np.float32), RATE, overlap, [1] * count)
    speaking = (gains > 0.5).sum(axis=0)
    assert (speaking == 2).mean() == pytest.approx(overlap, abs=1e-3)
    assert (speaking == 0).mean() < 1e-3
    assert (np.diff(gains.argmax(axis=1)) > 0).all()


def test_a_room_keeps_each_level_and_the_sum(corpus):
    pytest.importorskip("pyroomacoustics")
    before, after = corpus().test_set()[0], corpus(reverb=(0.2, 0.25)).test_set()[0]
    assert not np.allclose(after.sources, before.sources, atol=1e-2)
    np.testing.assert_allclose(after.sources.std(axis=1), before.sources.std(axis=1), rtol=1e-2)
    np.testing.assert_allclose(after.sources.sum(axis=0), after.mixture, atol=1e-6)


@pytest.mark.parametrize(("decay", "rooms"), [(0.15, 8), (0.4, 2)])
def test_a_rooms_t30_is_the_reverberation_time(decay, rooms):
    pytest.importorskip("pyroomacoustics")
    from benchmarks.data.augment import _responses

    for room in range(rooms):
        (response,) = _responses("test", room, (decay, decay), 1, RATE)
        left = np.cumsum(response[::-1].astype(float) ** 2)[::-1]
        (fitted,) = np.nonzero((left < left[0] * 10**-0.5) & (left > left[0] * 10**-3.5))
        slope = np.polyfit(fitted / RATE, 10 * np.log10(left[fitted]), 1)[0]
        assert -60 / slope == pytest.approx(decay, rel=0.08)
        assert np.abs(response[:100]).max() > 0.3 * np.abs(response).max()


def test_other_rooms_make_another_test_set_and_another_training(corpus, monkeypatch):
    pytest.importorskip("pyroomacoustics")
    rooms = corpus(reverb=(0.2, 0.6))
    before = rooms.test_set().record.digest, rooms.training_stream(0).digest
    monkeypatch.setattr("benchmarks.data.augment.ROOMS_VERSION", "another")
    assert not {rooms.test_set().record.digest, rooms.training_stream(0).digest} & set(before)


def test_training_alone_gets_solos_and_hand_overs_in_their_shares(corpus):
    changed = corpus(solo_share=0.2, handover_share=0.3)
    stream = changed.training_stream(0)
    speaking = [heard(stream[index].sources) for index in range(300)]
    solos = np.mean([not each.any(axis=1).all() for each in speaking])
    together = np.mean([each.all(axis=0).mean() > 0.3 for each in speaking])
    assert (solos, together) == pytest.approx((0.2, 0.5), abs=0.07)
    assert changed.test_set().record == corpus().test_set().record


def test_the_telephone_and_the_equaliser_filter_targets_and_mixture_alike(corpus):
    plain = corpus().training_stream(0)
    stream = corpus(telephone_share=1, spectral_change_db=6).training_stream(0)
    for index in range(8):
        example = stream[index]
        np.testing.assert_allclose(example.sources.sum(axis=0), example.mixture, atol=1e-6)
        for before, after in zip(plain[index].sources, example.sources, strict=True):
            gain = {100: 0.01, 200: 0.19, 300: 0.71, 400: 0.95, 500: 0.99}[pitch(before)]
            assert after.std() / before.std() == pytest.approx(gain, abs=0.03)


def test_remixes_pair_each_source_with_all_of_its_group_and_keep_the_first_ones_noise(
    corpus, noise
):
    plain, remixed = (corpus(noise=noise, remixes=n).training_stream(0) for n in (1, 3))
    for index, (shift, own) in enumerate(product(range(3), repeat=2), start=9):
        first, second, example = plain[3 + own], plain[3 + (own + shift) % 3], remixed[index]
        np.testing.assert_array_equal(example.sources, [first.sources[0], second.sources[1]])
        rests = (each.mixture - each.sources.sum(axis=0) for each in (example, first))
        np.testing.assert_allclose(*rests, atol=1e-6)
    assert corpus(remixes=3).test_set().record == corpus().test_set().record


def test_an_echo_keeps_the_direct_sound_in_place_and_dies_away():
    clicks = np.eye(2, RATE, dtype=np.float32)
    for seed in range(20):
        heard = augment.synthetic_reverb(clicks, RATE, Draws(seed)) ** 2
        np.testing.assert_allclose(heard.sum(axis=1), 1, rtol=1e-4)
        assert (heard.diagonal() > 0.49).all() and (heard.diagonal() < 0.975).all()
        assert heard[:, RATE // 4 :].sum() < 2e-3
        assert not np.allclose(heard[0, 1:100], heard[1, 2:101], rtol=0.1)


def test_training_alone_gets_echoes_in_their_share(corpus):
    changed = corpus(echo_share=0.3)
    stream, plain = changed.training_stream(0), corpus().training_stream(0)
    echoing = [not np.array_equal(stream[i].sources, plain[i].sources) for i in range(200)]
    assert np.mean(echoing) == pytest.approx(0.3, abs=0.07)
    assert changed.test_set().record == corpus().test_set().record


def test_run_puts_the_test_set_alone_under_conditions_until_a_training_has_them(noise):
    settings = {"data.noise": noise, "data.overlap": 0.5}
    clean = api.train("conv-tasnet", scale="smoke")
    record = api.run("conv-tasnet", settings=settings, **QUICK).record
    assert record.test_set.name == "demo-noise5to15dB-overlap0.5"
    assert (record.system.training.corpus, record.system.changed_settings) == ("demo", {})

    noisy = api.train("conv-tasnet", scale="smoke", settings=settings)
    assert noisy != clean
    record = api.run("conv-tasnet", settings=settings, **QUICK).record
    assert record.system.training.corpus == record.test_set.name
    assert Checkpoint.open(noisy).recipe.data.noise is None  # no path is stored
    assert api.run("conv-tasnet", checkpoint=noisy, **QUICK).record.test_set.name == "demo"


def test_noise_that_cannot_serve_is_refused(corpus, write_tone):
    with pytest.raises(InputError, match="nowhere is not a folder"):
        corpus(noise="nowhere").test_set()
    write_tone(Path("noise/train/a.wav"))
    with pytest.raises(InputError, match="no audio in a folder test/"):
        corpus(noise="noise").test_set()
    Path("noise/test").mkdir()
    soundfile.write("noise/test/quiet.wav", np.zeros(RATE), RATE)
    with pytest.raises(InputError, match=r"quiet\.wav: silent"):
        corpus(noise="noise").test_set()[0]
