"""Writing a test set as audio files that keep its identity."""

import json
import shutil
from pathlib import Path

from tqdm import tqdm

from benchmarks.audio import is_hidden, write_audio
from benchmarks.data.base import MixtureSet
from benchmarks.data.manifest import MANIFEST_FILE
from benchmarks.data.premixed import open_premixed
from benchmarks.storage.files import file_digest, locked, write_text
from methods.errors import InputError


def export(test_set: MixtureSet, out: Path) -> None:
    """Write `test_set` into `out` as float32 WAV files, with a manifest that keeps its identity.

    `out` must be new or empty. If it already holds this very set, nothing is done.
    """
    with locked(out):
        if any(not is_hidden(path.name) for path in out.iterdir()):
            if _holds(out, test_set):
                return
            raise InputError(f"{out}: holds other files; export to a new or empty folder")
        staging = out / ".export.partial"
        shutil.rmtree(staging, ignore_errors=True)
        try:
            _write(test_set, staging)
            # A folder without mix/ is refused, so that goes last.
            for path in sorted(staging.iterdir(), key=lambda path: path.name == "mix"):
                path.rename(out / path.name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


def _write(test_set: MixtureSet, folder: Path) -> None:
    manifest = test_set.manifest()
    parts = ["mix", *(f"s{k}" for k in range(1, test_set.record.num_sources + 1))]
    progress = tqdm(test_set, "exporting", unit="mixture", disable=None)
    for example, entry in zip(progress, manifest["mixtures"], strict=True):
        entry["files"] = []
        for part, samples in zip(parts, [example.mixture, *example.sources], strict=True):
            path = folder / part / f"{example.name}.wav"
            write_audio(path, samples, test_set.record.sample_rate)
            entry["files"].append(file_digest(path))
    write_text(folder / MANIFEST_FILE, json.dumps(manifest, indent=1) + "\n")


def _holds(folder: Path, test_set: MixtureSet) -> bool:
    try:
        return open_premixed(folder).record == test_set.record
    except InputError:
        return False
