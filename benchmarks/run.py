"""Separate the test set with a method, score it and print the means."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_method_arguments(parser)
    parser.add_argument(
        "--nfe",
        type=lambda text: [cli.positive_int(each) for each in text.split(",")],
        metavar="N[,N...]",
        help="network evaluations per mixture, or several for a run at each (default: the "
        "paper's); for floss, 5 is the paper's custom schedule",
    )
    parser.add_argument(
        "--checkpoint",
        metavar="FILE",
        help="a file, its folder, or `shipped` (default: what `train` left with the same flags, "
        "or else the shipped one)",
    )
    cli.add_protocol_arguments(parser)
    parser.add_argument(
        "--split",
        choices=("test", "dev"),
        default="test",
        help="score on dev while you are still choosing (default: test)",
    )
    cli.add_evaluation_arguments(parser)
    parser.add_argument(
        "--seed", type=int, default=0, metavar="N", help="of the sampler's noise (default: 0)"
    )
    cli.add_workers_argument(parser)
    parser.add_argument("--save-audio", action="store_true", help="keep the estimates as WAV files")
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="(default: results/TEST_SET-SCALE/METHOD-...)"
    )


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.evaluation import summary
    from benchmarks.experiments.single import run
    from benchmarks.runtime.ranks import is_first

    keywords = cli.as_keywords(arguments)
    counts, out = keywords.pop("nfe") or [None], keywords.pop("out")
    for nfe in counts:
        finished = run(nfe=nfe, out=out / f"nfe{nfe}" if out and counts[1:] else out, **keywords)
        if is_first():
            print(summary(finished))
            print(f"The run is in {finished.folder}")


if __name__ == "__main__":
    raise SystemExit(cli.main(command="run"))
