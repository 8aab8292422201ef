import shutil
import signal
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks import api
from benchmarks.audio import read_audio
from benchmarks.separation import output_files
from benchmarks.separation.separator import Separator
from benchmarks.storage.files import locked
from benchmarks.systems import paths

OUT = Path("separated")


def contents(folder=OUT):
    """Every file below a folder, hidden or not, but for the lock."""
    files = (path for path in folder.rglob("*") if path.is_file() and path.name != ".lock")
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in files}


def outputs_of(*names):
    return {f"{name}_s{k}.wav" for name in names for k in (1, 2)}


def sources_of(name, out=OUT):
    return np.stack([read_audio(out / f"{name}_s{k}.wav")[0] for k in (1, 2)])


@pytest.mark.parametrize(
    ("method", "file", "nfe"), [(None, "wild/floss-fast", 5), ("floss", "floss-3", 25)]
)
def test_a_method_takes_its_best_shipped_weights_and_its_own_nfe(
    method, file, nfe, separate, record
):
    stereo = record(Path("talk.flac"), rate=44100, channels=2)
    assert separate("talk.flac", method=method) == (0, [])
    assert soundfile.info(OUT / "talk_s1.wav").samplerate == 44100
    shutil.copy(paths.SHIPPED / f"{file}.safetensors", "copy.safetensors")
    expected = api.separate(stereo, 44100, checkpoint="copy.safetensors", nfe=nfe)
    np.testing.assert_array_equal(sources_of("talk"), expected)
    together = sum(read_audio(path)[0] for path in OUT.glob("*.wav"))
    np.testing.assert_allclose(together, stereo.mean(axis=1), atol=1e-5)


def test_removed_noise_gets_a_file_so_that_all_still_add_up(separate, record):
    stereo = record(Path("in/talk.flac"), seconds=5, rate=22050, channels=2)
    noise_file = Path("in/talk_noise.wav")
    for _ in range(2):  # the second time, the noise is no input
        assert separate("in", "--out", "in", method="denoising") == (0, [])
    assert set(contents(Path("in"))) == {"talk.flac", "talk_noise.wav", *outputs_of("talk")}
    voices, noise = sources_of("talk", Path("in")).sum(axis=0), read_audio(noise_file)[0]
    np.testing.assert_allclose(voices + noise, stereo.mean(axis=1), atol=1e-6)
    assert voices.var() / stereo.mean(axis=1).var() == pytest.approx(1000 / 11025, rel=0.1)


def test_what_another_method_made_is_kept_and_not_taken_for_an_input(separate, record):
    record(Path("in/a.wav"), seed=1)
    separate("in", "--out", "in", "--nfe", 1, method="floss")
    before = contents(Path("in"))
    record(Path("in/b.wav"))
    status, errors = separate("in", "--out", "in", method=None)
    assert status == 1
    assert "a_s1.wav: exists, and was not made from" in errors[0]
    assert set(contents(Path("in"))) == {"a.wav", "b.wav", "b_noise.wav", *outputs_of("a", "b")}
    assert before.items() <= contents(Path("in")).items()


@pytest.mark.parametrize("name", ["talk.mp3", "talk.ogg"])
def test_a_chosen_channel_of_a_long_file_is_kept_whole(separate, record, name):
    stereo = record(Path(name), seconds=9, channels=2)
    assert separate(name, "--channel", 1) == (0, [])
    np.testing.assert_allclose(sources_of("talk").sum(axis=0), stereo[:, 1], atol=1e-5)


def test_nothing_is_clipped(separate):
    loud = np.random.default_rng(0).normal(0, 5, 4000)
    soundfile.write("loud.wav", loud, 16000, "FLOAT")
    separate("loud.wav")
    np.testing.assert_allclose(sources_of("loud").sum(axis=0), loud, atol=1e-4)


def test_a_file_gives_the_same_bytes_alone_and_in_a_folder(floss_checkpoint, separate, record):
    record(Path("in/a.wav"), seed=1)
    record(Path("in/b.wav"))
    shutil.copy("in/b.wav", "renamed.wav")
    separate("in", "renamed.wav", "--checkpoint", floss_checkpoint, "--nfe", 1, method=None)
    separate("in/b.wav", "--checkpoint", floss_checkpoint, "--nfe", 1, "--out", "b", method=None)
    alone = contents(Path("b"))["b_s1.wav"]
    assert alone == contents()["b_s1.wav"] == contents()["renamed_s1.wav"]


def test_a_folders_tree_is_mirrored_without_its_stray_files(separate, record):
    for name in ["LOUD.WAV", "day 1/会議 v1.2.flac", ".hidden.wav", "__MACOSX/x.wav"]:
        record(Path("in", name))
    Path("in/notes.txt").write_text("not audio")
    assert separate("in", "in/LOUD.WAV") == (0, [])
    assert set(contents()) == outputs_of("LOUD", "day 1/会議 v1.2")


@pytest.mark.parametrize(
    "names",
    [
        {"x.wav": "x_wav", "x.flac": "x_flac"},
        {"a/x.wav": "a/x", "b/x.wav": "b/x"},
        {"a/x.wav": "a/x", "b/X.wav": "b/X"},
        {"a/in/x.wav": "x_1", "b/in/x.wav": "x_2"},
        {"x.wav": "x_2", "x.flac": "x_3", "x_wav.wav": "x_wav", "x_1.wav": "x_1"},
    ],
)
def test_inputs_with_one_name_get_outputs_of_their_own(separate, record, names):
    mixtures = [record(Path(path), seed=seed) for seed, path in enumerate(names)]
    assert separate(*names) == (0, [])
    assert set(contents()) == outputs_of(*names.values())
    for name, mixture in zip(names.values(), mixtures, strict=True):
        np.testing.assert_allclose(sources_of(name).sum(axis=0), mixture, atol=1e-5)


def test_each_bad_input_gets_a_line_and_the_good_ones_are_done(separate, record):
    record(Path("in/good.wav"))
    Path("in/empty.wav").touch()
    Path("in/cut.wav").write_bytes(Path("in/good.wav").read_bytes()[:5000])
    Path("in/text.wav").write_text("not audio")
    soundfile.write("in/nan.wav", np.append(np.ones(99999), np.nan), 16000, "FLOAT")
    Path("bare").mkdir()
    status, errors = separate("missing.wav", "bare", "in")
    assert status == 1
    starts = ["missing.wav: no such", "bare: holds no audio", "in/cut.wav: truncated"]
    starts += ["in/empty.wav: the file is empty", "in/nan.wav: holds NaN", "in/text.wav: not audio"]
    for error, start in zip(errors, [*starts, "6 of 7 inputs failed"], strict=True):
        assert error.replace("\\", "/").startswith(f"error: {start}")
    assert set(contents()) == outputs_of("good")


@pytest.mark.parametrize(
    ("flags", "method", "message"),
    [
        (["--nfe", 3], "mixture", "takes 0 NFE"),
        (["--checkpoint", "a.wav"], None, "a.wav"),
        (["--out", "a.wav"], "bands", "not a folder"),
        ([], "oracle-ibm", "is an oracle"),
    ],
)
def test_a_bad_flag_gets_one_line_for_the_whole_batch(separate, record, flags, method, message):
    record(Path("a.wav"))
    record(Path("b.wav"))
    status, (error,) = separate("a.wav", "b.wav", *flags, method=method)
    assert status == 1
    assert message in error
    assert not OUT.exists()


def test_a_checkpoint_of_another_method_is_refused(floss_checkpoint):
    with pytest.raises(api.InputError, match="its method is 'floss', not 'conv-tasnet'"):
        Separator("conv-tasnet", checkpoint=floss_checkpoint)


@pytest.mark.parametrize("out", ["in", "in/voices"])
def test_a_second_run_skips_the_outputs_and_does_only_what_is_missing(separate, record, out):
    record(Path("in/a.wav"))
    record(Path("in/take_s1.wav"))  # the user's own, whatever its name suggests
    assert separate("in", "--out", out) == (0, [])
    first, kept = contents(Path("in")), Path(out, "a_s1.wav").stat()
    assert outputs_of("a", "take_s1") <= set(contents(Path(out)))

    Path(out, "a_s2.wav").unlink()
    assert separate("in", "--out", out) == (0, [])
    assert contents(Path("in")) == first
    assert Path(out, "a_s1.wav").stat().st_ino == kept.st_ino


def test_a_second_wildcard_does_not_separate_the_outputs(separate, record):
    record(Path("a.wav"))
    for _ in range(2):
        assert separate(*Path().glob("*.wav"), "--out", ".") == (0, [])
    assert set(contents(Path())) == {"a.wav", *outputs_of("a")}


@pytest.mark.parametrize("change", ["seed", "input", "output"])
def test_other_contents_are_replaced_only_when_asked(separate, record, change):
    record(Path("a.wav"))
    separate("a.wav")
    if change != "seed":
        record(Path("a.wav") if change == "input" else OUT / "a_s2.wav", seed=1)
    flags, before = ["--seed", int(change == "seed")], contents()

    status, (error,) = separate("a.wav", *flags)
    assert (status, contents()) == (1, before)
    assert "--overwrite" in error
    assert separate("a.wav", *flags, "--overwrite") == (0, [])
    assert contents() != before


def test_an_input_is_never_replaced(separate, record):
    record(Path("in/a.wav"))
    own = record(Path("in/a_s1.wav"), seed=1)
    status, errors = separate("in", "--out", "in", "--overwrite")
    assert status == 1
    assert "both an input and an output" in errors[0]
    np.testing.assert_array_equal(read_audio(Path("in/a_s1.wav"))[0], own)


def test_an_interruption_leaves_the_earlier_outputs_and_nothing_else(separate, record, monkeypatch):
    def interrupted(*_):
        yield np.zeros((2, 100), np.float32)
        raise KeyboardInterrupt

    record(Path("a.wav"))
    separate("a.wav")
    before = contents()
    monkeypatch.setattr(Separator, "stream", interrupted)
    assert separate("a.wav", "--overwrite")[0] == 130
    assert contents() == before


def test_a_disk_with_too_little_room_is_refused_at_once(separate, record, monkeypatch):
    record(Path("long.wav"), seconds=3)
    record(Path("short.wav"))
    monkeypatch.setattr(shutil, "disk_usage", lambda _: (10**9, 10**9, 10**5))
    _, errors = separate("long.wav", "short.wav")
    assert "long_s1.wav: no space left" in errors[0]
    assert set(contents()) == outputs_of("short")


def test_a_write_that_fails_midway_leaves_no_file(separate, record):
    resource = pytest.importorskip("resource")
    record(Path("a.wav"), seconds=9)
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (500_000, limits[1]))
    try:
        status, (error,) = separate("a.wav")
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    assert (status, contents()) == (1, {})
    assert error.endswith(".wav: File too large")


def test_a_folder_has_one_writer_at_a_time(separate, record):
    record(Path("a.wav"))
    with locked(OUT):
        _, (error,) = separate("a.wav")
    assert "another process" in error


def test_outputs_past_the_wav_limit_are_rf64(separate, record, monkeypatch):
    mixture = record(Path("a.wav"))
    monkeypatch.setattr(output_files, "MAX_RIFF_BYTES", 1000)
    separate("a.wav")
    assert soundfile.info(OUT / "a_s1.wav").format == "RF64"
    np.testing.assert_allclose(sources_of("a").sum(axis=0), mixture, atol=1e-5)
    assert separate("a.wav") == (0, [])


def test_the_header_states_a_length_past_4_gb():
    frames = 2**30 + 5
    with Path("sparse.wav").open("wb") as file:
        file.write(output_files._header(48000, frames, output_files.stamp_for("0" * 64, 2), 4))
        file.truncate(file.tell() + 4 * frames)
    info = soundfile.info("sparse.wav")
    Path("sparse.wav").unlink()
    assert (info.format, info.frames) == ("RF64", frames)


def test_the_audio_is_not_held_in_memory(separate, record):
    peaks = []
    for seconds in (70, 130):
        record(Path(f"{seconds}.wav"), seconds)
        tracemalloc.start()
        separate(f"{seconds}.wav")
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.1 * peaks[0]


def test_a_checkpoint_can_be_taught_a_source_for_noise(separate, record):
    settings = {"model.noise_source": True, "train.batch_size": 1, "data.dev_mixtures": 1}
    settings |= {"data.train_seconds": 0.5, "data.test_seconds": 0.5}
    options = {"scale": "long", "init_from": "shipped", "steps": 2, "settings": settings}
    checkpoint = api.train("floss-fast", **options, out="denoiser")
    mixture = record(Path("talk.wav"))
    assert separate("talk.wav", "--checkpoint", checkpoint, "--nfe", 1, method=None) == (0, [])
    noise = read_audio(OUT / "talk_noise.wav")[0]
    np.testing.assert_allclose(sources_of("talk").sum(axis=0) + noise, mixture, atol=1e-6)
    assert noise.var() < 0.05 * mixture.var()
