"""`manifest.json`, which lets an exported set keep the identity of its original."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pydantic import BaseModel, Field, ValidationError

from benchmarks.data.base import MANIFEST_FORMAT, MANIFEST_VERSION, Example, MixtureSet
from benchmarks.data.splits import slug
from benchmarks.data.stored_mixtures import StoredMixture
from benchmarks.storage.records import MixtureSetRecord
from benchmarks.storage.text import read_text
from methods.errors import InputError

MANIFEST_FILE = "manifest.json"

logger = logging.getLogger(__name__)


class ListedMixture(BaseModel):
    """One exported mixture. `files` has the SHA-256 of its file in `mix/`, `s1/`, `s2/`, ..."""

    name: str
    digest: str
    sources: list[dict[str, Any]]
    files: list[str]


class Manifest(BaseModel):
    """What `MixtureSet.manifest` returns, with the digests of the files written."""

    set: MixtureSetRecord
    mixtures: list[ListedMixture] = Field(min_length=1)


@dataclass(frozen=True)
class ExportedMixture:
    """The audio of an exported mixture, under the identity of the original."""

    name: str
    digest: str
    origin: list[dict[str, Any]]
    stored: StoredMixture

    def load(self, sample_rate: int) -> Example:
        """Read the exported files."""
        return self.stored.load(sample_rate)

    def describe(self) -> list[dict[str, Any]]:
        """Where the original's sources came from."""
        return self.origin

    def transcripts(self) -> list[str]:
        return self.stored.transcripts()


def read_manifest(folder: Path) -> Manifest | None:
    """The manifest in `folder`; None if there is none, or if it is another program's."""
    path = folder / MANIFEST_FILE
    if not path.is_file() or MANIFEST_FORMAT not in (text := read_text(path)):
        return None
    damaged = InputError(f"{path}: damaged; export the set again")
    try:
        content = json.loads(text)
        is_newer = content["format_version"] > MANIFEST_VERSION
    except (ValueError, LookupError, TypeError):
        raise damaged from None
    if is_newer:
        raise InputError(
            f"{path}: has format version {content['format_version']}, and this floss-bench reads "
            f"up to {MANIFEST_VERSION}; upgrade it"
        )
    try:
        manifest = Manifest.model_validate(content)
    except ValidationError:
        raise damaged from None
    if slug(manifest.set.name) != manifest.set.name:  # it becomes the name of a folder
        raise damaged
    return manifest


def restore_set(
    folder: Path, manifest: Manifest, mixtures: list[StoredMixture]
) -> MixtureSet | None:
    """The set that was exported, if `mixtures` still are that set."""
    record = manifest.set
    found = {mixture.name: mixture for mixture in mixtures}
    intact = [
        ExportedMixture(entry.name, entry.digest, entry.sources, found[entry.name])
        for entry in manifest.mixtures
        if entry.name in found and found[entry.name].file_digests == entry.files
    ]
    listed = {entry.name for entry in manifest.mixtures}
    if changed := sorted((listed | found.keys()) - {mixture.name for mixture in intact}):
        reason = f"{len(changed)} mixtures were changed, added or removed, such as {changed[0]!r}"
    else:
        rate = mixtures[0].sources[0].sample_rate
        restored = MixtureSet(record.name, intact, rate, record.synthetic, speech=record.speech)
        if restored.record == record:
            return restored
        reason = f"{MANIFEST_FILE} was edited"
    logger.warning(
        "%s: no longer the set %r, as %s; scores stay apart", folder, record.name, reason
    )
    return None
