"""The paper's tables and claims, read from `assets/paper.toml`."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cache
from typing import Any

from benchmarks.storage.files import ASSETS
from methods.errors import unknown_name


@dataclass(frozen=True)
class Row:
    """A row of one of the paper's tables, and the run that reproduces it.

    Attributes:
        id: How claims refer to the row.
        group: Rows of one group stand between the same rules.
        cells: The text to the left of the figures.
        figures: The paper's means, by column of `scores.csv`.
    """

    id: str
    method: str
    variant: str | None
    nfe: int
    group: int
    cells: tuple[str, ...]
    figures: Mapping[str, float] = field(hash=False)


@dataclass(frozen=True)
class Table:
    """One of the paper's tables.

    Attributes:
        headings: The titles of the rows' `cells`.
        reference: The id of the row that the others are compared with.
    """

    number: int
    title: str
    note: str
    headings: tuple[str, ...]
    metrics: tuple[str, ...]
    reference: str
    rows: tuple[Row, ...]


@dataclass(frozen=True)
class Claim:
    """That the row with id `better` scores above the row `worse`."""

    text: str
    metric: str
    better: str
    worse: str
    note: str = ""
    best_on_dev: bool = False
    better_settings: Mapping[str, Any] = field(default_factory=dict, hash=False)


def tables() -> list[Table]:
    """Table 1 and Table 2."""
    return [
        Table(
            **table
            | {
                "headings": tuple(table["headings"]),
                "metrics": tuple(table["metrics"]),
                "rows": tuple(map(_row, table["rows"])),
            }
        )
        for table in _contents()["tables"]
    ]


def table_rows(number: int) -> list[Row]:
    """The rows of Table 1 or Table 2, in the paper's order."""
    by_number = {str(table.number): table for table in tables()}
    if str(number) not in by_number:
        raise unknown_name("table", str(number), by_number)
    return list(by_number[str(number)].rows)


def claims() -> list[Claim]:
    """What the paper concludes from its experiments."""
    return [Claim(**claim) for claim in _contents()["claims"]]


def setting() -> str:
    """The scale and data behind the paper's figures, as a phrase."""
    return _contents()["setting"]


def _row(fields: dict[str, Any]) -> Row:
    fields = {"variant": None, **fields, "cells": tuple(fields["cells"])}
    return Row(**fields)


@cache
def _contents() -> dict[str, Any]:
    return tomllib.loads((ASSETS / "paper.toml").read_text(encoding="utf-8"))
