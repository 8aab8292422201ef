"""Downloading LibriSpeech or LibriTTS-R from OpenSLR."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from benchmarks.data.archives import fetch, published_md5, unpack
from benchmarks.storage.files import locked
from methods.errors import InputError, unknown_name

OPENSLR = "https://www.openslr.org/resources"
DEFAULT_OUT = Path("corpora")
DEFAULT_SPLITS = ("test-clean", "dev-clean", "train-clean-100")
SPLITS = (*DEFAULT_SPLITS, "train-clean-360", "train-other-500", "dev-other", "test-other")

logger = logging.getLogger(__name__)


@dataclass(frozen=True)
class Resource:
    """A corpus on OpenSLR: its number, the folder its archives hold, and how they spell `-`."""

    number: int
    folder: str
    separator: str


CORPORA = {
    "librispeech": Resource(12, "LibriSpeech", "-"),
    "libritts-r": Resource(141, "LibriTTS_R", "_"),
}


def download(
    corpus: str,
    splits: Sequence[str] = DEFAULT_SPLITS,
    out: Path = DEFAULT_OUT,
    mirror: str = OPENSLR,
) -> Path:
    """Fetch and unpack the splits that are not there yet, and return the folder for `--data`.

    Args:
        corpus: `librispeech` or `libritts-r`.
        splits: Names such as `test-clean`.
        out: The folder in which `LibriSpeech/` or `LibriTTS_R/` is made.
        mirror: The address below which `12/` and `141/` lie.
    """
    if corpus not in CORPORA:
        raise unknown_name("corpus", corpus, CORPORA)
    for split in splits:
        if split not in SPLITS:
            raise unknown_name("split", split, SPLITS)
    if not mirror.startswith(("https://", "http://")):
        raise InputError(f"the mirror {mirror!r} is not an http or https address")
    resource = CORPORA[corpus]
    root = out / resource.folder
    with locked(root):
        for split in splits:
            if (root / split).is_dir() and any((root / split).iterdir()):
                logger.info("%s is already there", root / split)
                continue
            name = split.replace("-", resource.separator) + ".tar.gz"
            url = f"{mirror.rstrip('/')}/{resource.number}/{name}"
            archive = root / f"{name}.partial"
            fetch(url, archive, published_md5(url))
            unpack(archive, root, split)
            archive.unlink()
    return root
