"""Download LibriSpeech or LibriTTS-R from OpenSLR, with resume and checksum."""

import argparse
from pathlib import Path

from benchmarks import cli


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("corpus", help="librispeech or libritts-r")
    parser.add_argument(
        "--splits",
        nargs="+",
        metavar="SPLIT",
        help="any of test-clean, dev-clean, train-clean-100, train-clean-360, train-other-500, "
        "dev-other, test-other (default: the first three)",
    )
    parser.add_argument("--out", type=Path, metavar="DIR", help="(default: corpora)")
    parser.add_argument("--mirror", metavar="URL", help="(default: OpenSLR's own address)")


def execute(arguments: argparse.Namespace) -> None:
    from benchmarks.data import openslr

    splits = cli.comma_separated(",".join(arguments.splits or openslr.DEFAULT_SPLITS))
    out, mirror = arguments.out or openslr.DEFAULT_OUT, arguments.mirror or openslr.OPENSLR
    print(f"Use it with --data {openslr.download(arguments.corpus, splits, out, mirror)}")


if __name__ == "__main__":
    raise SystemExit(cli.main(command="download"))
