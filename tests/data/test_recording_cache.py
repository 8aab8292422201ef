import numpy as np
import pytest
import soundfile

from benchmarks.data import DataSettings, open_corpus, recording_cache
from benchmarks.data.utterances import probe_recording
from methods.errors import InputError


@pytest.mark.parametrize(("rate", "seconds"), [(16000, 0.5), (24000, 0.5), (16000, 20)])
def test_kept_recordings_give_the_examples_that_the_disk_gives(monkeypatch, rate, seconds):
    corpus = open_corpus(None, DataSettings(sample_rate=rate, train_seconds=seconds))
    kept = corpus.training_stream(0)
    monkeypatch.setattr(recording_cache, "MAX_KEPT_FRAMES", 0)
    plain = corpus.training_stream(0)
    for index in range(8):
        np.testing.assert_array_equal(kept[index].sources, plain[index].sources)


def test_a_recording_is_decoded_once_and_cannot_be_changed(tmp_path):
    samples = np.linspace(0, 1, 8000, dtype=np.float32)
    soundfile.write(tmp_path / "a.wav", samples, 8000, "FLOAT")
    recording, read = (
        probe_recording(tmp_path, tmp_path / "a.wav"),
        recording_cache.KeptRecordings(),
    )
    read(recording, 0, 100)[:] = 7
    recording.path.unlink()
    np.testing.assert_array_equal(read(recording, 50, 100), samples[50:150])


def test_a_damaged_recording_fails_only_where_it_is_damaged(tmp_path):
    samples = np.ones(8000, np.float32)
    samples[4000] = np.nan
    soundfile.write(tmp_path / "a.wav", samples, 8000, "FLOAT")
    recording, read = (
        probe_recording(tmp_path, tmp_path / "a.wav"),
        recording_cache.KeptRecordings(),
    )
    np.testing.assert_array_equal(read(recording, 0, 100), samples[:100])
    with pytest.raises(InputError, match="NaN"):
        read(recording, 3950, 100)
