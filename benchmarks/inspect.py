"""Explain a checkpoint, an unfinished training or a run."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("path", type=Path, metavar="FILE", help="the file, or its folder")


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.guide.explanations import explain

    print(explain(arguments.path))


if __name__ == "__main__":
    raise SystemExit(cli.main(command="inspect"))
