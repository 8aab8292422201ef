import numpy as np
import pytest

from benchmarks import api
from benchmarks.systems.estimates import match_scale


def noise(*shape):
    return np.random.default_rng(0).normal(0, 0.1, shape).astype(np.float32)


def tones(rate, seconds, *frequencies):
    time = np.arange(round(seconds * rate)) / rate
    return 0.1 * np.sin(2 * np.pi * np.array(frequencies)[:, None] * time)


def relative_error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


@pytest.mark.parametrize(
    ("rate", "length"),
    [(16000, 1), (96000, 3), (8000, 4001), (11025, 999), (44100, 44100 * 6 + 7), (48000, 30001)],
)
def test_floss_outputs_add_up_to_the_input_at_any_rate_and_length(floss_checkpoint, rate, length):
    mixture = noise(length)
    sources = api.separate(mixture, rate, checkpoint=floss_checkpoint, nfe=2)
    assert (sources.shape, sources.dtype) == ((2, length), np.float32)
    np.testing.assert_allclose(sources.sum(axis=0), mixture, atol=1e-5)


def test_the_seed_alone_decides_the_noise(floss_checkpoint):
    first, again, other = (
        api.separate(noise(4000), 16000, checkpoint=floss_checkpoint, nfe=1, seed=seed)
        for seed in (1, 1, 2)
    )
    np.testing.assert_array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("method", ["bands", "unscaled"])
@pytest.mark.parametrize("rate", [8000, 44100])
def test_sources_come_back_at_their_level_and_sign_with_no_shift(method, rate):
    truth = tones(rate, 13, 200, 3000)
    sources = api.separate(truth.sum(axis=0), rate, method=method)
    assert min(relative_error(sources, truth), relative_error(sources[::-1], truth)) < 0.03


def test_the_band_above_the_models_goes_to_the_source_with_the_treble():
    low, high, unheard = tones(44100, 1, 200, 6000, 12000)
    sources = api.separate(low + high + unheard, 44100, method="bands")
    assert min(relative_error(source, high + unheard) for source in sources) < 0.03


def test_what_a_method_leaves_out_is_not_put_back():
    low, high = tones(44100, 1, 200, 3000)
    sources = api.separate(low + high, 44100, method="low-only")
    assert relative_error(sources.sum(axis=0), low) < 0.03


def test_removed_noise_keeps_its_band_above_the_models():
    low, high, unheard = tones(44100, 1, 200, 6000, 12000)
    sources = api.separate(low + high + unheard, 44100, method="denoising")
    assert len(sources) == 2
    assert relative_error(sources.sum(axis=0), low) < 0.03


def test_a_leak_in_an_unused_output_is_not_raised():
    voice, errors = noise(3, 4000)[0], 0.1 * noise(3, 4000)[1:]
    used, unused = match_scale((voice + errors) * [[50], [0.1]], voice)
    assert relative_error(used, voice) < 0.15
    assert unused.std() < 0.01 * voice.std()


@pytest.mark.parametrize("gain", [0, 1e-20, 1e3, 1e20])
def test_the_level_changes_only_the_level(floss_checkpoint, gain):
    usual, scaled = (
        api.separate(noise(4000) * each, 16000, checkpoint=floss_checkpoint, nfe=1)
        for each in (1, gain)
    )
    np.testing.assert_allclose(scaled, usual * gain, atol=0.01 * gain)


@pytest.mark.parametrize("place", [0, 5000, 9999])
def test_a_lone_click_is_kept(place):
    click = np.zeros(10000, np.float32)
    click[[3, place]] = 1e-35, 1
    sources = api.separate(click, 22050, method="bands")
    np.testing.assert_allclose(sources.sum(axis=0), click, atol=1e-5)


def test_channels_are_averaged_or_chosen_along_either_axis(caplog):
    stereo = noise(2, 2000)
    for samples in (stereo, stereo.T):
        averaged = api.separate(samples, 16000, method="bands").sum(axis=0)
        chosen = api.separate(samples, 16000, method="bands", channel=1).sum(axis=0)
        np.testing.assert_allclose([averaged, chosen], [stereo.mean(axis=0), stereo[1]], atol=1e-6)
    assert not caplog.text
    api.separate([stereo[0], -stereo[0]], 16000, method="bands")
    assert "channels cancel" in caplog.text


def test_integers_keep_their_scale():
    samples = (noise(2000) * 32768).astype(np.int16)
    sources = api.separate(samples, 16000.0, method="bands")
    np.testing.assert_allclose(sources.sum(axis=0), samples, atol=0.05)


@pytest.mark.parametrize(
    ("samples", "rate", "options", "message"),
    [
        ([], 16000, {}, r"shape \(0,\)"),
        ("talk.wav", 16000, {}, "expected floats"),
        (noise(2, 2, 9), 16000, {}, "expected floats"),
        (noise(99, 99), 16000, {}, "99 channels"),
        ([0.0, np.nan], 16000, {}, "NaN"),
        (noise(9), 16, {}, "rate of 16 Hz"),
        (noise(9), 16000.5, {}, "whole number"),
        (noise(9), 16000, {"channel": 1}, "channels 0 to 0"),
        (noise(9), 16000, {"method": "oracle-irm"}, "is an oracle"),
        (noise(9), 16000, {"method": "flos"}, "Did you mean 'floss'"),
        (noise(9), 16000, {"method": "asteroid"}, "name one with --checkpoint"),
        (noise(9), 16000, {"method": "broken"}, "returned NaN"),
        (noise(9), 16000, {"method": "bands", "device": "cuda:99"}, "not available"),
    ],
)
def test_bad_input_is_refused(samples, rate, options, message):
    with pytest.raises(api.InputError, match=message):
        api.separate(samples, rate, **options)
