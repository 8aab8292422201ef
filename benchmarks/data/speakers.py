"""Names for speakers that hold across corpora, so that a test speaker can be known as heard."""

import re
from collections.abc import Iterable
from pathlib import PurePosixPath

# LibriSpeech names a file READER-CHAPTER-UTTERANCE, and LibriMix joins such names. LibriTTS has
# READER_CHAPTER_PARAGRAPH_SENTENCE, with the same numbers for the same readers.
_READER = re.compile(r"(?<![^_])(\d+)-\d+-\d{4}(?![^_])|^(\d+)_\d+_\d{6}_\d{6}$")


def librivox_readers(files: Iterable[str]) -> frozenset[str]:
    """The readers that the names of these files give away, each as `librivox:NUMBER`."""
    stems = (PurePosixPath(file).stem for file in files)
    return frozenset(f"librivox:{a or b}" for stem in stems for a, b in _READER.findall(stem))
