import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks.data import DataSettings, open_corpus
from benchmarks.data.corpora import DEMO
from benchmarks.data.recordings import KeptRecordings, librivox_readers
from methods.errors import InputError

SHORT = DataSettings(sample_rate=8000, train_seconds=0.5, test_seconds=0.5)


def test_librispeech_is_tested_on_test_clean_with_each_utterance_once(librispeech):
    corpus = open_corpus(librispeech, SHORT)
    test_set = corpus.test_set()
    assert (corpus.name, test_set.record.name, corpus.synthetic) == ("librispeech",) * 2 + (False,)
    used = [s["utterance"] for m in test_set.manifest()["mixtures"] for s in m["sources"]]
    files = (librispeech / "test-clean").rglob("*.flac")
    assert sorted(used) == sorted(path.relative_to(librispeech).as_posix() for path in files)
    assert len(corpus.dev_set()) == 3
    assert open_corpus(librispeech / "test-clean", SHORT).test_set().record == test_set.record


def test_the_manifest_rebuilds_the_set(librispeech):
    test_set = open_corpus(librispeech, SHORT).test_set()
    for example, entry in zip(test_set, test_set.manifest()["mixtures"], strict=True):
        for samples, source in zip(example.sources, entry["sources"], strict=True):
            crop, _ = soundfile.read(librispeech / source["utterance"], 4000, source["offset"])
            np.testing.assert_allclose(samples, crop * source["gain"], atol=1e-7)


def test_digests_follow_the_audio_and_the_settings_but_not_the_place(
    librispeech, tmp_path, write_tone
):
    def digests(root, **changes):
        corpus = open_corpus(root, SHORT.model_copy(update=changes))
        return corpus.test_set().record.digest, corpus.training_stream(0).digest

    test, train = digests(librispeech)
    moved = shutil.copytree(librispeech, tmp_path / "elsewhere")
    assert digests(moved, train_seconds=0.3) == (test, train)
    for change in ({"sample_rate": 16000}, {"test_seconds": 0.6}, {"min_level_db": -28.0}):
        assert digests(moved, **change)[0] != test
    write_tone(moved / "test-clean/9/7/9-7-0000.flac", hertz=901)
    write_tone(moved / "train-clean-100/1/7/1-7-0009.flac")
    assert {test, train}.isdisjoint(digests(moved))


def test_librispeech_with_other_speech_is_named_after_its_folder(librispeech, write_speakers):
    root = shutil.copytree(librispeech, Path("many"))
    write_speakers(root / "train-more", [20, 21])
    assert open_corpus(root, SHORT).name == "many"


def test_first_is_a_set_of_its_own(librispeech):
    whole = open_corpus(librispeech, SHORT).test_set()
    part = whole.first(2)
    assert (part.record.name, part.names) == ("librispeech-first2", whole.names[:2])
    assert part.record.digest != whole.record.digest
    assert whole.first(4).first(2).record == part.record
    assert whole.first(6) is whole


def test_fixed_sets_prefer_long_files_and_drop_silent_ones(tmp_path, write_speakers, speakers_of):
    write_speakers(tmp_path / "test", [1, 2], utterances=1)
    write_speakers(tmp_path / "test", [3, 4], utterances=1, seconds=0.3)
    write_speakers(tmp_path / "test", [5], utterances=1, amplitude=0)
    (one,) = open_corpus(tmp_path, SHORT.model_copy(update={"test_mixtures": 1})).test_set()
    assert sorted(speakers_of(one)) == [1, 2]
    every = open_corpus(tmp_path, SHORT).test_set()
    assert sorted(speaker for example in every for speaker in speakers_of(example)) == [1, 2, 3, 4]


def test_a_folder_of_speakers_is_split_by_speaker(tmp_path, write_speakers, speakers_of):
    write_speakers(tmp_path / "My Voices", range(1, 9))
    (tmp_path / "My Voices" / "notes").mkdir()
    corpus = open_corpus(tmp_path / "My Voices", SHORT)
    stream = corpus.training_stream(0)
    splits = [corpus.test_set(), corpus.dev_set(), [stream[index] for index in range(30)]]
    heard = [{speaker for example in split for speaker in speakers_of(example)} for split in splits]
    assert corpus.name == "my-voices"
    assert [len(speakers) for speakers in heard] == [2, 2, 4]
    assert set().union(*heard) == set(range(1, 9))


@pytest.mark.parametrize(("folder", "cause"), [("test", "no train split"), (".", "needs 3 files")])
def test_a_corpus_too_small_to_train_on_can_be_evaluated(tmp_path, write_speakers, folder, cause):
    write_speakers(tmp_path / folder, [1, 2, 3])
    corpus = open_corpus(tmp_path, SHORT)
    assert len(corpus.test_set()) == 3
    with pytest.raises(InputError, match=cause):
        corpus.training_stream(0)


@pytest.mark.parametrize(("files", "seconds"), [(20, 1), (1, 35), (2, 101)])
def test_of_two_speakers_each_sample_is_in_one_split(tmp_path, files, seconds):
    numbered = np.arange(2 * files * seconds * 1000, dtype=np.float32).reshape(2, files, -1)
    for speaker, own in zip(("ann", "bob"), numbered, strict=True):
        (tmp_path / speaker).mkdir()
        for n, samples in enumerate(own):
            soundfile.write(tmp_path / speaker / f"{n}.wav", samples, 1000, "FLOAT")
    corpus = open_corpus(tmp_path, SHORT)
    splits = [corpus._utterances(split) for split in ("train", "dev", "test")]
    heard = [np.concatenate([each.read(0, each.frames) for each in split]) for split in splits]
    np.testing.assert_array_equal(np.sort(np.concatenate(heard)), numbered.ravel())
    assert [len(split.one_per_speaker()) for split in splits] == [2, 2, 2]
    assert len(splits[1]) == len(splits[2]) == 2 * max(1, round(sum(map(len, splits)) / 20))


def test_pieces_of_long_files_are_read_and_listed_at_their_own_place(tmp_path):
    for n, speaker in enumerate(("ann", "bob")):
        (tmp_path / speaker).mkdir()
        noise = np.random.default_rng(n).uniform(-0.3, 0.3, 50 * 8000)
        soundfile.write(tmp_path / speaker / "talk.wav", noise, 8000)
    corpus = open_corpus(tmp_path, SHORT)
    test_set, read = corpus.test_set(), KeptRecordings()
    for samples, source in zip(test_set[0].sources, test_set.items[0].describe(), strict=True):
        crop, _ = soundfile.read(tmp_path / source["utterance"], 4000, source["offset"])
        np.testing.assert_allclose(samples, crop * source["gain"], atol=1e-7)
    for piece in corpus.training_stream(0).speech:
        np.testing.assert_array_equal(read(piece, 5, 9), piece.read(5, 9))


def test_splits_must_not_share_a_speaker(tmp_path, write_speakers):
    write_speakers(tmp_path / "train", [1, 2])
    write_speakers(tmp_path / "test", [2, 3])
    with pytest.raises(InputError, match="speaker '2' is in both"):
        open_corpus(tmp_path, SHORT)


def test_one_damaged_training_file_is_skipped_but_not_many(tmp_path, write_speakers, caplog):
    def cut(name):
        path = tmp_path / name
        path.write_bytes(path.read_bytes()[:-500])
        return open_corpus(tmp_path, SHORT)

    write_speakers(tmp_path / "train", [1, 2])
    write_speakers(tmp_path / "test", [3, 4])
    assert cut("train/2/7/2-7-0001.flac").training_stream(0)[0].sources.shape == (2, 4000)
    assert "2-7-0001.flac: truncated" in caplog.text
    with pytest.raises(InputError, match="2 in 4: too many to skip"):
        cut("train/1/7/1-7-0001.flac").training_stream(0)
    with pytest.raises(InputError, match=r"3-7-0001\.flac: truncated"):
        cut("test/3/7/3-7-0001.flac").test_set()


def test_wsj0s_folders_are_splits(tmp_path, write_speakers, speakers_of):
    for folder, speakers in {"si_tr_s": [1, 2], "si_dt_05": [3, 4], "si_et_05": [5, 6]}.items():
        write_speakers(tmp_path / folder, speakers)
    corpus = open_corpus(tmp_path, SHORT)
    examples = corpus.training_stream(0)[0], corpus.dev_set()[0], corpus.test_set()[0]
    assert [sorted(speakers_of(example)) for example in examples] == [[1, 2], [3, 4], [5, 6]]


@pytest.mark.parametrize(
    ("folders", "cause"),
    [
        ("tr cv tt", "cv/ looks like a split"),
        ("clean noisy", "clean/ looks like sources"),
        ("sd_tr_s/a sd_et_05/b", "sd_et_05/ looks like a split"),
        ("DR1/a DR2/b", "DR1/ looks like a group of speakers"),
        ("mix_both alice bob", "has mix_both/ but no s1/"),
        ("s1_anechoic s2_anechoic", "s1_anechoic/ looks like sources"),
        ("source1 source2", "has no mixtures"),
    ],
)
def test_what_is_no_speaker_is_not_taken_for_one(tmp_path, write_tone, folders, cause):
    for folder in folders.split():
        write_tone(tmp_path / folder / "x.wav")
    with pytest.raises(InputError, match=cause):
        open_corpus(tmp_path, SHORT).test_set()


def test_a_guess_is_stated_and_noise_is_left_out(tmp_path, write_speakers, write_tone):
    write_speakers(tmp_path, [1, 2])
    write_tone(tmp_path / "noise/rain.wav")
    test_set = open_corpus(tmp_path, SHORT).test_set()
    assert test_set.speakers["mix0000"] == ["librivox:1", "librivox:2"]
    assert test_set.notes == [
        "noise/ is no speaker, and was left out",
        "the 2 subfolders were taken for speakers, and some audio of each for the test",
    ]


def test_a_librivox_reader_is_known_in_every_corpus():
    files = ["a/19-198-0001.flac", "s1/26-495-0000_8-1-0012.wav", "84_121123_000007_000001.wav"]
    assert librivox_readers([*files, "2024-01-15.wav"]) == {
        f"librivox:{n}" for n in (19, 26, 8, 84)
    }


def test_what_is_no_corpus_is_named(librispeech, tmp_path):
    with pytest.raises(InputError, match="moved: no such file or folder"):
        open_corpus(tmp_path / "moved", SHORT)
    with pytest.raises(InputError, match="not a corpus"):
        open_corpus(tmp_path, SHORT)
    for name in ("LibriSpeech", "LibriTTS_R"):
        (tmp_path / name).symlink_to(librispeech)
    with pytest.raises(InputError, match=r"not a corpus.*inside .*LibriSpeech"):
        open_corpus(tmp_path, SHORT)
    with pytest.raises(InputError, match="the dev split has audio of 3"):
        open_corpus(librispeech, DataSettings(num_sources=4)).dev_set()


def test_the_demo_corpus_is_small_synthetic_and_always_the_same():
    corpus = open_corpus(None, DataSettings(sample_rate=16000))
    record = corpus.test_set().record
    assert (record.name, record.mixtures, record.synthetic) == ("demo", 12, True)
    # A change here means that stored results no longer match the sets this code draws.
    assert record.digest == "4891e2dc6269281df9b6a93d2b663d242f7457f6284eac618f0617b2d7888734"
    assert len(corpus.dev_set()) == 2
    assert corpus.training_stream(0)[0].sources.shape == (2, 80000)
    assert sum(path.stat().st_size for path in DEMO.rglob("*.*")) < 3e6


def test_data_needs_no_torch():
    code = "import sys, benchmarks.data; print('torch' in sys.modules)"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, cwd=DEMO.parents[2])
    assert result.stdout.strip() == b"False"


def test_a_subset_is_the_corpus_that_holds_just_its_files(librispeech, tmp_path):
    small = shutil.copytree(librispeech, tmp_path / "small")
    for pattern in ("train-clean-100/2/7/*", "test-clean/*/7/*0001.flac", "test-clean/10/7/*"):
        for path in small.glob(pattern):
            path.unlink()
    for folder in ("train-clean-100/2", "test-other"):
        shutil.rmtree(small / folder)
    lines = [f"{path.parts[-4]}/{path.stem}" for path in small.rglob("*.flac")]
    (tmp_path / "list").write_text("\n".join(lines))
    listed = SHORT.model_copy(update={"subset": str(tmp_path / "list")})
    one, other = open_corpus(librispeech, listed), open_corpus(small, SHORT)
    assert one.test_set().record == other.test_set().record
    assert one.training_stream(0).digest == other.training_stream(0).digest
    with pytest.raises(InputError, match="lacks 300 test utterances of the subset study"):
        open_corpus(librispeech, SHORT.model_copy(update={"subset": "study"})).test_set()
