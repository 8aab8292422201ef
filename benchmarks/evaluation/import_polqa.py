"""POLQA is proprietary, so its scores come from a licence holder's CSV."""

import math
import re
from pathlib import Path

import pandas as pd

from benchmarks.evaluation import run_folder
from benchmarks.evaluation.run_tables import POLQA_NOTE
from benchmarks.metrics.floors import FLOORS
from benchmarks.storage.runs import FAILURE_COLUMNS, Run, load_record, load_run
from benchmarks.storage.text import from_cell, read_table
from methods.errors import InputError

_NO_SCORE = {"", "na", "n/a", "#n/a", "nan"}


def import_scores(run: Path | str, csv: Path | str, *, replace: bool = False) -> Run:
    """Fill the `polqa` column of the finished run in the folder `run`.

    Args:
        run: The run's folder.
        csv: A table with the columns `mixture`, `source` and `polqa`, and a row for each of the
            run's. An empty cell is an item that POLQA could not score.
        replace: Allow different scores to replace those of an earlier import.
    """
    out, csv = Path(run), Path(csv)
    if not (out / run_folder.UNFINISHED).exists():  # else opening may complete an import
        load_record(out)  # refuses any other folder before a lock file is made in it
    with run_folder.opened(out):
        stored = load_run(out)
        items = list(zip(stored.scores["mixture"], stored.scores["source"], strict=True))
        values = _read_scores(csv, items)
        scores = stored.scores.assign(polqa=[values[item] for item in items])
        if "polqa" in stored.record.metrics:
            if scores["polqa"].equals(stored.scores["polqa"]):
                return stored
            if not replace:
                raise InputError(f"{out}: already has other POLQA scores; pass --replace")

        # The other intrusive metrics have shown which references hold too little speech.
        earlier = stored.failures[stored.failures["metric"] != "polqa"]
        unusable = earlier[earlier["cause"] == "reference"]
        excused = set(zip(unusable["mixture"], unusable["source"], strict=True))
        gaps = [
            (*item, "polqa", "reference" if item in excused else "estimate", "empty in the CSV")
            for item in items
            if math.isnan(values[item])
        ]
        record = stored.record.model_copy(
            update={
                "metrics": [name for name in FLOORS if name in (*stored.record.metrics, "polqa")],
                "notes": list(dict.fromkeys([*stored.record.notes, POLQA_NOTE])),
            }
        )
        failures = pd.concat([earlier, pd.DataFrame(gaps, columns=FAILURE_COLUMNS)])
        return run_folder.save_run(Run(out, record, scores, failures))


def _read_scores(csv: Path, items: list[tuple[str, int]]) -> dict[tuple[str, int], float]:
    columns = ["mixture", "source", "polqa"]
    known, values = set(items), {}
    for line, mixture, source, text in read_table(csv, columns)[columns].itertuples():
        where = f"{csv}: line {line}: mixture {mixture!r}, source {source!r}"
        number = re.fullmatch(r"s?(\d+)(?:[.,]0*)?", source, re.IGNORECASE)
        name = mixture if (mixture, 1) in known else from_cell(mixture)
        item = (name, int(number[1]) if number else 0)
        if item not in known:
            example = f"mixture {items[0][0]!r}, source {items[0][1]}"
            raise InputError(f"{where} is not in the run, whose first row is {example}")
        if item in values:
            raise InputError(f"{where} appears twice")
        values[item] = _parse_score(text, where)
    if missing := [item for item in items if item not in values]:
        raise InputError(
            f"{csv}: lacks {len(missing)} of the run's {len(items)} rows, first mixture "
            f"{missing[0][0]!r}, source {missing[0][1]}; leave a cell empty where POLQA failed"
        )
    if all(map(math.isnan, values.values())):
        raise InputError(f"{csv}: the polqa column is empty")
    return values


def _parse_score(text: str, where: str) -> float:
    if text.lower() in _NO_SCORE:
        return math.nan
    try:
        value = float(text.replace(",", "."))  # below 1000, a comma can only be a decimal mark
    except ValueError:
        value = math.nan
    if not 1 <= value <= 5:
        raise InputError(f"{where}: polqa must be a number from 1 to 5, not {text!r}")
    return round(value, 4)
