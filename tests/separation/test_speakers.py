"""Who gets which stretch, on the demo's voices."""

from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch

from benchmarks import api
from benchmarks.audio import find_audio, read_audio
from benchmarks.metrics.built_in import si_sdr
from benchmarks.separation.diarization import Assignment, _viterbi, assign
from benchmarks.separation.segments import find_segments
from benchmarks.separation.voices import RATE, Passage, passages
from benchmarks.storage.files import ASSETS
from benchmarks.systems.checkpoints import SHIPPED


def talk(*scripts):
    """A voice for each script. A character is a second, and a space is silence."""
    sources = []
    for script, voice in zip(scripts, ("john", "ljspeech", "cori"), strict=False):
        speech = np.hstack(
            [read_audio(f, RATE)[0] for f in find_audio(ASSETS / "demo/test" / voice)]
        )
        speaking = np.repeat([c != " " for c in script], RATE)
        source = np.zeros(len(speaking), np.float32)
        source[speaking] = 0.05 * speech[: speaking.sum()] / speech.std()
        sources.append(source)
    return np.stack(sources)


def hiss(seconds, level_db):
    return np.random.default_rng(0).normal(0, 10 ** (level_db / 20), seconds * RATE).astype("f")


def assigned(streams, speakers=None):
    found = assign(find_segments(passages([streams], RATE)), len(streams), speakers)
    return np.hstack(list(found.apply([streams], RATE, max(len(streams), speakers or 0))))


def worst(sources, outputs):
    return min(map(si_sdr, sources, outputs))


def turns_in(path):
    lines = [line.split() for line in Path(path).read_text().splitlines()]
    return [(each[1], each[7], float(each[3]), float(each[4])) for each in lines]


TURNS = "aaa    aaa    aa ", "    bb     bb    "


@pytest.mark.parametrize("gain", [1, 1e-15, 1e15])
def test_turns_that_a_model_left_in_one_stream_are_parted_at_any_level(gain):
    sources = talk(*TURNS)
    outputs = assigned(np.float32([[0], [gain]]) * sources.sum(axis=0))
    assert worst(sources, outputs / np.float32(gain)) > 30  # and the first to speak comes first


def test_streams_that_change_places_in_a_pause_are_put_back_and_their_overlap_is_kept():
    sources = talk("aaaaa  aaaaa", " bbbb  bbbbb")
    streams = sources.copy()
    streams[:, 6 * RATE :] = sources[::-1, 6 * RATE :]
    assert worst(sources, assigned(streams)) > 20


def test_a_short_overlap_keeps_the_models_order_whatever_the_embeddings_say():
    sources = talk("aaaaa", "bbbbb")
    streams = np.hstack([sources[:, : 2 * RATE], sources[::-1, 2 * RATE :]])
    np.testing.assert_array_equal(assigned(streams), streams)


def test_a_lone_voice_that_a_model_tore_comes_back_whole():
    (voice,) = talk("a" * 12)
    share = np.repeat(np.random.default_rng(0).uniform(size=12), RATE).astype("f")
    outputs = assigned(np.stack([share * voice, (1 - share) * voice]))
    np.testing.assert_allclose(outputs, [voice, 0 * voice], atol=1e-6)


def test_a_faint_trace_of_a_voice_in_the_other_stream_is_no_overlap():
    (voice,) = talk("a" * 12)
    trace = 3e-3 * np.roll(voice, RATE // 50)
    assert find_segments(passages([np.stack([voice, trace])], RATE)).overlap_share < 0.1


def test_more_speakers_than_streams_can_be_asked_for():
    sources = talk("aaa         aaa        ", "    bbb             bbb", "        ccc     ccc    ")
    assert worst(sources, assigned(np.float32([[1], [0]]) * sources.sum(axis=0), 3)) > 15


def test_the_default_model_parts_a_conversation_with_an_interruption():
    sources = talk("aaaaa    aaa  ", "    bbbb    bb")
    outputs = api.separate(sources.sum(axis=0), RATE)
    assert worst(sources, outputs) > 15


def test_the_voices_of_a_model_with_no_source_for_noise_add_up_to_the_conversation():
    mixture = talk("aaaaa    aaa  ", "    bbbb    bb").sum(axis=0)
    outputs = api.separate(mixture, RATE, checkpoint=SHIPPED / "long/floss-fast.safetensors")
    assert outputs.any(axis=1).all()
    np.testing.assert_allclose(outputs.sum(axis=0), mixture, atol=1e-5)


def test_the_default_model_leaves_noise_out_of_the_voices():
    sources = talk("aaaa    aaa   ", "    bbbb   bbb")
    hiss = np.random.default_rng(0).normal(0, sources.sum(axis=0).std() / 3, sources.shape[1])
    outputs = api.separate(sources.sum(axis=0) + hiss, RATE)
    assert np.var(outputs.sum(axis=0) - sources.sum(axis=0)) < hiss.var() / 3


def test_one_reader_stays_in_one_file_unless_two_are_asked_for(separate, caplog):
    soundfile.write("a.wav", talk("a" * 30)[0], RATE)
    assert separate("a.wav", method=None) == (0, [])
    assert not read_audio(Path("separated/a_s2.wav"))[0].any()
    assert "a.wav: one speaker: s1 for" in caplog.text
    assert "doubt" not in caplog.text

    assert "--overwrite" in separate("a.wav", "--speakers", 2, method=None)[1][0]
    assert separate("a.wav", "--speakers", 2, "--overwrite", method="mixture") == (0, [])
    assert read_audio(Path("separated/a_s2.wav"))[0].any()
    assert "the split is in doubt" in caplog.text


@pytest.mark.parametrize("one", [1, np.int64(1)])
def test_one_speaker_can_be_asked_for(one):
    mixture = talk("aa  ", "  bb").sum(axis=0)
    outputs = api.separate(mixture, RATE, method="bands", speakers=one)
    np.testing.assert_allclose(outputs, [mixture, 0 * mixture], atol=1e-5)


@pytest.mark.parametrize("speakers", [0, 17, 1.5, "2"])
def test_an_impossible_number_of_speakers_is_refused(speakers):
    with pytest.raises(api.InputError, match="from 1 to 16"):
        api.separate(np.ones(9), RATE, method="bands", speakers=speakers)


@pytest.mark.parametrize("scripts", [("aaa   ", "   bbb"), ("aaaaaa", "bbbbbb")])
def test_channels_with_one_person_each_are_kept(scripts, separate):
    sources = talk(*scripts) * np.float32([[1], [0.5]])
    channels = sources + 0.05 * sources[::-1]
    soundfile.write("a.wav", channels.T, RATE, "FLOAT")
    assert separate("a.wav") == (0, [])
    outputs = [read_audio(Path(f"separated/a_s{k}.wav"))[0] for k in (1, 2)]
    np.testing.assert_array_equal(outputs, channels / 2)
    np.testing.assert_array_equal(api.separate(channels, RATE, method="bands"), channels / 2)
    assert separate("a.wav", "--overwrite", method="denoising") == (0, [])
    assert not read_audio(Path("separated/a_noise.wav"))[0].any()


@pytest.mark.parametrize("gains", [[[1, 0.7], [0.7, 1]], [[1, 1], [0, 0]]])
def test_channels_that_hold_both_people_or_only_hiss_are_separated(gains):
    sources = talk(*TURNS)
    channels = np.float32(gains) @ sources + [[0], [1]] * hiss(17, -70)
    assert worst(sources, api.separate(channels, RATE, method="mixture")) > 25


def test_noise_gets_no_turn(separate, caplog):
    soundfile.write("a.wav", hiss(6, -70), RATE)
    assert separate("a.wav", "--rttm") == (0, [])
    assert turns_in("separated/a.rttm") == []
    assert "no speech" in caplog.text


def test_turns_in_noise_leave_out_the_pauses_and_each_recording_has_its_own_id(separate):
    mixture = talk("aa      aa      ", "    bb      bb  ").sum(axis=0) + hiss(16, -42)
    for day in ("day 1", "day2"):
        Path("in", day).mkdir(parents=True)
        soundfile.write(f"in/{day}/call.wav", mixture, RATE)
    assert separate("in", method="mixture")[0] == separate("in", "--rttm", method="mixture")[0] == 0
    names, speakers, starts, lengths = zip(*turns_in("separated/day 1/call.rttm"), strict=True)
    assert (set(names), speakers) == ({"day_1/call"}, ("s1", "s2", "s1", "s2"))
    assert starts == pytest.approx([0, 4, 8, 12], abs=0.4)
    assert lengths == pytest.approx([2] * 4, abs=0.6)
    assert turns_in("separated/day2/call.rttm")[0][0] == "day2/call"

    Path("separated/day2/call.rttm").write_text("my own labels")
    assert "exists, with other turns" in separate("in", "--rttm", method="mixture")[1][0]
    assert Path("separated/day2/call.rttm").read_text() == "my own labels"


def test_a_stream_changes_speaker_without_a_click_whatever_the_blocks():
    found = Assignment(np.array([0, 0.5]), np.array([[0, 1], [1, 1]]))
    blocks = np.split(np.ones((2, 1000), "f"), [3, 499], axis=1)
    first, second = np.hstack(list(found.apply(blocks, 1000, 2)))
    np.testing.assert_allclose(first, np.clip((505 - np.arange(1000)) / 10, 0, 1), atol=1e-6)
    np.testing.assert_allclose(first + second, 2, atol=1e-6)


def test_the_search_finds_the_best_of_all_paths():
    random = np.random.default_rng(0)
    gains, costs = random.normal(size=(5, 3)), random.uniform(0, 2, (4, 3, 3))
    totals = {
        path: gains[range(5), path].sum() - costs[range(4), path[:-1], path[1:]].sum()
        for path in np.ndindex(*[3] * 5)
    }
    path, total = _viterbi(gains, costs)
    assert (tuple(path), total) == (
        max(totals, key=totals.get),
        pytest.approx(max(totals.values())),
    )


def test_the_encoder_gets_the_mel_powers_that_it_was_trained_on():
    from librosa.feature import melspectrogram

    signals = talk("a")
    expected = melspectrogram(y=signals[0], sr=RATE, n_fft=400, hop_length=160, n_mels=40).T
    np.testing.assert_allclose(Passage(signals).mels[0], expected[:100], atol=1e-5 * expected.max())


def test_the_callers_threads_and_random_state_are_left_alone():
    before = torch.get_num_threads(), torch.get_rng_state()
    assigned(talk("aa", "bb"))
    assert torch.get_num_threads() == before[0]
    assert torch.equal(torch.get_rng_state(), before[1])
