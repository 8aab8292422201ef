"""Score audio files that any toolkit separated, as a run that joins the tables."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--references",
        type=Path,
        required=True,
        metavar="DIR",
        help="a stored set, such as a folder with mix/, s1/, s2/, ... or a wav.scp",
    )
    parser.add_argument(
        "--estimates",
        type=Path,
        required=True,
        metavar="DIR",
        help="a folder with s1/, s2/, ..., or as asteroid, SpeechBrain, ESPnet or `separate` "
        "write it; in any source order, audio format and sample rate",
    )
    parser.add_argument("--name", help="the system's name (default: that of the estimates' folder)")
    for name, kind in (("mixtures", str), ("channel", int)):
        metavar, meaning = cli.READING_FLAGS[name]
        parser.add_argument(f"--{name}", type=kind, metavar=metavar, help=meaning)
    cli.add_metrics_argument(parser)
    cli.add_workers_argument(parser)
    parser.add_argument(
        "--out", type=Path, metavar="DIR", help="the run's folder (default: results/TEST_SET/NAME)"
    )


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.evaluation import score, summary

    run = score(
        arguments.references,
        arguments.estimates,
        name=arguments.name,
        mixtures=arguments.mixtures,
        channel=arguments.channel,
        metrics=arguments.metrics,
        out=arguments.out,
        workers=arguments.workers,
        force=arguments.force,
    )
    print(summary(run))
    print(f"The run is in {run.folder}")


if __name__ == "__main__":
    raise SystemExit(cli.main(command="score"))
