"""Write the test set as mix/, s1/, s2/, ..., for another toolkit to separate."""

import argparse
import json
import shutil
from pathlib import Path
from typing import TYPE_CHECKING

from benchmarks import cli
from benchmarks.files import file_digest, locked, write_text
from methods.errors import InputError

if TYPE_CHECKING:
    from benchmarks.data import MixtureSet


def export(test_set: "MixtureSet", out: Path) -> None:
    """Write `test_set` into `out` as float32 WAV files, with a manifest that keeps its identity.

    `out` must be new or empty. If it already holds this very set, nothing is done.
    """
    from benchmarks.audio import is_hidden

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


def _write(test_set: "MixtureSet", folder: Path) -> None:
    from tqdm import tqdm

    from benchmarks.audio import write_audio
    from benchmarks.data.manifest import MANIFEST_FILE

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


def _holds(folder: Path, test_set: "MixtureSet") -> bool:
    from benchmarks.data import open_premixed

    try:
        return open_premixed(folder).record == test_set.record
    except InputError:
        return False


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_protocol_arguments(parser)
    parser.add_argument("--limit", type=cli.positive_int, metavar="N", help="the first N mixtures")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.data import open_corpus
    from benchmarks.overrides import read_overrides
    from benchmarks.settings import resolve_data

    settings = resolve_data(arguments.scale, read_overrides(arguments.config, arguments.set))
    test_set = open_corpus(arguments.data, settings).test_set()
    if arguments.limit:
        test_set = test_set.first(arguments.limit)
    export(test_set, arguments.out)
    record = test_set.record
    print(
        f"{arguments.out}: {record.mixtures} {'synthetic ' if record.synthetic else ''}mixtures "
        f"of {record.name} at {record.sample_rate} Hz"
    )


if __name__ == "__main__":
    raise SystemExit(cli.main(command="export"))
