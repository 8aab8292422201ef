"""Add a column of scores from a CSV to a run, such as a licence holder's POLQA."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--run", type=Path, required=True, metavar="DIR", help="a finished run")
    parser.add_argument(
        "--csv",
        type=Path,
        required=True,
        metavar="FILE",
        help="columns mixture, source and the scores, with a row for each of the run's scores.csv",
    )
    parser.add_argument("--column", default="polqa", metavar="NAME", help="(default: polqa)")
    parser.add_argument(
        "--floor", type=float, metavar="X", help="the worst that an item can count in a mean"
    )
    parser.add_argument("--lower-is-better", action="store_true", help="as for an error rate")
    parser.add_argument(
        "--replace", action="store_true", help="replace scores that were imported before"
    )


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.evaluation import import_scores, summary

    print(summary(import_scores(**cli.flags(arguments))))


if __name__ == "__main__":
    raise SystemExit(cli.main(command="import_scores"))
