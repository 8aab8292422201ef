"""Train and evaluate whatever the paper's tables or your own study lack, and print the tables."""

from benchmarks import cli


def add_arguments(parser: cli.Parser) -> None:
    parser.add_argument(
        "--tables", type=int, nargs="+", choices=(1, 2), default=(1, 2), help="(default: both)"
    )
    parser.add_argument(
        "--study",
        metavar="FILE",
        help="a TOML file of your own rows, in place of the paper's tables; flags win over it",
    )
    parser.add_protocol()
    parser.add_switch("--retrain", help="train on --data; use no shipped checkpoint")
    parser.add_switch(
        "--controls",
        help="add the study's controls: other training seeds, and a training with no aids",
    )
    parser.add_switch("--sweep", help="add SI-SDR at other NFE, on the test and the dev set")
    parser.add_count(
        "--seeds",
        help="training seeds of each row (default: 1; with --retrain, 3 at mini, 2 at duo)",
    )
    parser.add_argument(
        "--no-pilot",
        dest="pilot",
        action="store_false",
        help="at scales gpu and paper, train all rows even if row 3 shows no separation early on",
    )
    parser.add_limit()
    parser.add_metrics()
    parser.add_device()
    parser.add_count(
        "--jobs",
        help="how many run at once (default: one for each GPU, or else for each core; on Slurm, "
        "all); 1 runs them in this process",
    )
    parser.add_file("--slurm", help="submit the jobs to Slurm, with this TOML file's resources")
    parser.add_switch("--dry-run", help="only list the jobs and their cost")
    parser.add_file("--rates", help="a record of `check`, for --dry-run (default: this device's)")
    parser.add_folder("--out", default=".", help="holds runs/, results/ and reports/ (default: .)")


def execute(flags: cli.Flags) -> None:
    from benchmarks.experiments.reproduce import after_the_demo, reproduce

    for table in reproduce(**flags).values():
        print(f"\n{table}")
    if not any(flags[name] for name in ("data", "scale", "study", "dry_run")):
        print("", *after_the_demo(flags["tables"]), sep="\n\n")


if __name__ == "__main__":
    raise SystemExit(cli.main(command="reproduce"))
