"""What is said in a recording, from the text files beside it."""

from functools import lru_cache
from pathlib import Path

from benchmarks.audio import probe_audio
from benchmarks.data.utterances import Recording
from benchmarks.storage.text import read_text
from methods.errors import InputError

WHOLE_UTTERANCES = (
    "score whole utterances, such as a LibriMix CSV with --set data.librimix_mode=max"
)


def transcript_of(recording: Recording, first: int, frames: int) -> str:
    """The words of a recording, of which a mixture holds `frames` from frame `first` on.

    They are in `NAME.txt`, in LibriTTS's `NAME.normalized.txt`, or in LibriSpeech's list.
    """
    path = recording.path
    if first > 0 or first + frames < probe_audio(path).frames:
        raise InputError(
            f"{recording.id} is cut, and some of its words with it; {WHOLE_UTTERANCES}"
        )
    for own in (path.with_suffix(".normalized.txt"), path.with_suffix(".txt")):
        if own.is_file():
            return read_text(own).strip()
    chapter = path.with_name(f"{path.stem.rpartition('-')[0]}.trans.txt")
    if chapter.is_file() and path.stem in (lines := _listed(chapter)):
        return lines[path.stem]
    raise InputError(f"{path}: has no {path.stem}.txt beside it, and no line in a .trans.txt")


@lru_cache(maxsize=256)
def _listed(path: Path) -> dict[str, str]:
    parts = (line.strip().partition(" ") for line in read_text(path).splitlines())
    return {name: words for name, _, words in parts}
