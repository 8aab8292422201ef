"""Write the test set as mix/, s1/, s2/, ..., for another toolkit to separate."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    cli.add_protocol_arguments(parser)
    parser.add_argument("--limit", type=cli.positive_int, metavar="N", help="the first N mixtures")
    parser.add_argument("--out", type=Path, required=True, metavar="DIR", help="a new folder")


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.data import open_corpus
    from benchmarks.data.exporting import export
    from benchmarks.systems.overrides import read_overrides
    from benchmarks.systems.recipe import resolve_data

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
