"""Finished runs on disk. See docs/metrics.md."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from benchmarks.storage.records import MixtureSetRecord, RunRecord
from benchmarks.storage.versioned_json import read_record
from methods.errors import InputError

RECORD_FILE = "run.json"
SCORES_FILE = "scores.csv"
FAILURES_FILE = "failures.csv"

KEYS = ["mixture", "source"]
FAILURE_COLUMNS = [*KEYS, "metric", "cause", "reason"]


@dataclass(frozen=True)
class Run:
    """One finished evaluation.

    Attributes:
        folder: Where its files are.
        record: The contents of `run.json`.
        scores: A row per mixture and source (from 1); NaN where a value is missing.
        failures: A row per missing value, with its `cause` (`reference` or `estimate`) and reason.
    """

    folder: Path
    record: RunRecord
    scores: pd.DataFrame
    failures: pd.DataFrame = field(default_factory=lambda: pd.DataFrame(columns=FAILURE_COLUMNS))


def load_run(folder: Path | str) -> Run:
    """Read the finished run in `folder`."""
    folder = Path(folder)
    record = load_record(folder)
    scores = _read_csv(folder / SCORES_FILE, KEYS, record.metrics)
    rows = record.test_set.mixtures * record.test_set.num_sources
    if len(scores) != rows or scores.duplicated(KEYS).any():
        raise InputError(
            f"{folder / SCORES_FILE}: expected one row for each of {rows} sources, "
            f"found {len(scores)} rows for {len(scores.drop_duplicates(KEYS))}"
        )
    if not (folder / FAILURES_FILE).exists():
        return Run(folder, record, scores)
    return Run(folder, record, scores, _read_csv(folder / FAILURES_FILE, FAILURE_COLUMNS))


def load_record(folder: Path) -> RunRecord:
    """Read `run.json` alone."""
    path = folder / RECORD_FILE
    if not path.is_file():
        raise InputError(f"{folder}: not a finished run (it has no {RECORD_FILE})")
    return read_record(path, RunRecord, "run")


def find_runs(results: Path | str) -> list[Run]:
    """Every finished run in or under `results`, sorted by folder. Hidden folders are skipped."""
    results = Path(results)
    folders = sorted(path.parent for path in results.rglob(RECORD_FILE))
    return [
        load_run(folder)
        for folder in folders
        if not any(part.startswith(".") for part in folder.relative_to(results).parts)
    ]


def study_name(test_set: MixtureSetRecord, scale: str | None) -> str:
    """The folder under `results/` for runs of one scale on one test set."""
    return f"{test_set.name}-{scale}" if scale else test_set.name


def _read_csv(path: Path, texts: list[str], metrics: Sequence[str] = ()) -> pd.DataFrame:
    try:
        # As text first, so that mixtures named "001" or "NA" keep their names.
        table = pd.read_csv(path, dtype=str, keep_default_na=False)
        if missing := [name for name in (*texts, *metrics) if name not in table]:
            raise ValueError(f"no column {missing[0]!r}")
        table["source"] = table["source"].astype(int)
        for metric in table.columns.difference(texts) if metrics else []:
            table[metric] = table[metric].mask(table[metric] == "").astype(float)
    except FileNotFoundError:
        raise InputError(f"{path}: missing from a finished run") from None
    except ValueError as error:
        raise InputError(f"{path}: damaged ({' '.join(str(error).split())})") from None
    return table
