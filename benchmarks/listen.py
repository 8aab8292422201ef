"""Make a page for listening to the audio that runs have saved."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "runs",
        nargs="+",
        type=Path,
        metavar="RUN",
        help="the folder of a run made with --save-audio, or a folder of such runs",
    )
    cli.add_protocol_arguments(parser)
    parser.add_argument(
        "--count",
        type=cli.positive_int,
        default=1,
        metavar="N",
        help="how many of the best, of the median and of the worst mixtures (default: 1)",
    )
    parser.add_argument(
        "--out",
        type=Path,
        default=Path("listening"),
        metavar="DIR",
        help="where STUDY.html goes (default: listening)",
    )


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.reporting.listening import listen

    print(listen(**cli.as_keywords(arguments)))


if __name__ == "__main__":
    raise SystemExit(cli.main(command="listen"))
