"""Set finished runs side by side: means, paired tests, LaTeX, CSV and a plot."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("runs", type=Path, nargs="+", metavar="RUN", help="a run's folder")
    parser.add_argument("--baseline", type=Path, metavar="RUN", help="(default: the first)")
    parser.add_argument(
        "--metrics", type=cli.comma_separated, metavar="A,B", help="(default: all that they have)"
    )
    parser.add_argument("--title", default="Comparison", metavar="TEXT")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR")


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.reporting import compare

    comparison = compare(**cli.flags(arguments))
    print(f"{comparison.markdown}\nThe files are in {comparison.folder}")


if __name__ == "__main__":
    raise SystemExit(cli.main(command="compare"))
