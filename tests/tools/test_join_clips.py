from pathlib import Path

import numpy as np
import pytest
import soundfile

from benchmarks.audio import find_audio
from tools.join_clips import RATE, join_clips, screened


def clip(seconds=5, noise_db=-70, gain=0.1):
    """A tone, with two seconds of nothing but noise on either side."""
    tone = np.pad(gain * np.sin(0.1 * np.arange(seconds * RATE)), 2 * RATE)
    noise = np.random.default_rng(0).normal(0, 10 ** (noise_db / 20), len(tone))
    return (tone + noise).clip(-1, 1).astype(np.float32)


def test_silence_is_trimmed_and_levels_are_evened():
    loud, soft = screened(clip()), screened(clip(gain=0.03))
    assert len(loud) / RATE == pytest.approx(5.4, abs=0.03)
    assert loud.std() == pytest.approx(soft.std(), rel=0.01)


@pytest.mark.parametrize(
    "samples",
    [clip(noise_db=-45), np.pad(clip(noise_db=-45), 3 * RATE), clip(gain=2), np.zeros(99)],
    ids=["noisy", "noisy and padded", "clipped", "empty"],
)
def test_a_poor_clip_is_left_out(samples):
    assert screened(samples) is None


def test_a_speaker_of_two_languages_is_one_and_a_folder_is_another():
    for language in ("cy", "de"):
        (clips := Path("cv", language, "clips")).mkdir(parents=True)
        lines = ["client_id\tpath\tsentence"]
        for name in (f"{language}{number}.wav" for number in range(3)):
            lines.append(f'abc\t{name}\t"Half a quote')
            if name != "de2.wav":
                soundfile.write(clips / name, clip(), RATE)
        (clips.parent / "validated.tsv").write_text("\n".join(lines))
    for name, seconds in [("ann", 4), ("bob", 1)]:
        Path("other", name).mkdir(parents=True)
        soundfile.write(f"other/{name}/1.wav", clip(seconds), RATE)
    Path("other/ann/2.wav").write_text("no audio")

    seconds = join_clips([Path("cv"), Path("other")], Path("out"))
    assert seconds == pytest.approx([5 * 5.4, 4.4], abs=0.15)
    lengths = sorted(soundfile.info(path).duration for path in find_audio(Path("out")))
    assert lengths == pytest.approx([4.4, 2 * 5.4, 3 * 5.4], abs=0.1)
