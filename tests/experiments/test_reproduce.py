from dataclasses import replace
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

from benchmarks import api
from benchmarks.cost import training_flops
from benchmarks.experiments import reproduce
from benchmarks.experiments.plan import Goal, Plan
from benchmarks.experiments.slurm import read_resources
from benchmarks.studies import paper, rows
from benchmarks.studies.controls import pilot_at
from benchmarks.studies.paper import table_rows
from methods import get_method

QUICK = {"scale": "smoke", "metrics": ["si_sdr", "si_sdri"], "jobs": 1}


def stamps(pattern):
    return {path: path.stat().st_mtime_ns for path in Path().glob(pattern)}


@pytest.fixture
def two_rows(monkeypatch):
    monkeypatch.setattr(paper, "table_rows", lambda number: table_rows(number)[:2])


def test_every_row_of_both_tables_is_trained_measured_and_printed(command):
    status, printed, log = command("reproduce --scale smoke --metrics si_sdr,si_sdri --jobs 2")
    assert status == 0
    assert log.index("  train-floss-1: 4 steps of 2") < log.index("starting train-floss-1")
    assert len(stamps("runs/demo-smoke/*/model.safetensors")) == 13
    for number in (1, 2):
        for row in table_rows(number):
            name = "-".join(filter(None, [row.method, row.variant, f"nfe{row.nfe}"]))
            run = api.load_run(f"results/demo-smoke/{name}")
            assert run.record.nfe == row.nfe
            assert f"{row.published['si_sdr']:.2f}" in printed
    assert "no run" not in printed
    assert "synthetic" in printed.lower()


def test_only_what_is_missing_or_stale_is_made_again(two_rows):
    table = api.reproduce([1], **QUICK)
    before = stamps("*/*/*/*.*[nsv]")
    assert api.reproduce([1], **QUICK) == table
    assert stamps("*/*/*/*.*[nsv]") == before

    # Another checkpoint in the place of row 1's.
    other = api.train(
        "floss", variant="1", scale="smoke", settings={"train.precision": "bf16"}, out="other"
    )
    other.replace("runs/demo-smoke/floss-1/model.safetensors")
    api.reproduce([1], **QUICK)
    changed = stamps("results/*/*/scores.csv").items() - before.items()
    assert [path.parent.name for path, _ in changed] == ["floss-1-nfe25-retrained"]
    assert "floss-1-nfe25-retrained" in Path("reports/demo-smoke/table1.csv").read_text()

    api.reproduce([1], **QUICK, force=True)
    changed = stamps("results/*/*/scores.csv").items() - before.items()
    assert {path.parent.name for path, _ in changed} == {"floss-1-nfe25-retrained", "floss-2-nfe25"}


def test_other_settings_and_test_sets_get_runs_of_their_own(two_rows):
    api.reproduce([1], **QUICK)
    api.reproduce([1], **QUICK, limit=1)
    assert len(stamps("runs/*/*/model.safetensors")) == 2
    api.reproduce([1], **QUICK, settings={"train.steps": 2})
    assert len(stamps("runs/*/*/model.safetensors")) == 4
    assert len(stamps("results/*/*/run.json")) == 6
    assert len(stamps("reports/*/README.md")) == 2


@pytest.mark.parametrize(("flags", "trains"), [("", False), ("--retrain", True)])
def test_a_dry_run_states_the_cost_and_writes_nothing(flags, trains, command, two_rows):
    status, _, log = command(f"reproduce --tables 1 --dry-run {flags}")
    assert status == 0
    assert "run-floss-1-nfe25  12 mixtures of" in log
    assert "GPU-hours" in log
    assert ("train-floss-1" in log) == trains
    assert list(Path().iterdir()) == []


def test_a_failed_row_does_not_lose_the_others(two_rows):
    Path("runs/demo-smoke/floss-1").mkdir(parents=True)
    Path("runs/demo-smoke/floss-1/state.safetensors").write_text("damaged")
    with pytest.raises(api.InputError, match="1 of 2 rows failed"):
        api.reproduce([1], **QUICK)
    assert [path.name for path in Path("results/demo-smoke").iterdir()] == ["floss-2-nfe25"]


def test_a_dry_run_needs_no_corpus(command, two_rows):
    status, _, log = command("reproduce --tables 1 --scale smoke --dry-run --data later --limit 1")
    assert status == 0
    assert "later does not exist yet" in log
    assert "1 mixtures of 2 s" in log
    assert list(Path().iterdir()) == []


def test_a_shared_warm_start_is_left_to_one_job():
    study = rows.study_rows([1], "smoke", {}, controls=False)
    jobs = Plan(Goal(study, retrain=True), Path()).jobs
    waits = {job.name: job.after for job in jobs if job.after}
    assert waits == {f"train-floss-{row}": "train-floss-3" for row in "5678"}
    assert [job.needs for job in jobs[9:]] == [job.name for job in jobs[:9]]


def test_the_controls_stand_beside_their_row(monkeypatch):
    monkeypatch.setattr(paper, "table_rows", lambda number: table_rows(number)[2:3])
    api.reproduce([1], **QUICK, controls=True)
    systems = [api.load_run(folder).record.system for folder in Path("results").glob("*/*")]
    found = sorted((each.training.seed, bool(each.changed_settings)) for each in systems)
    assert found == [(0, False), (0, True), (1, False), (2, False)]
    page = Path("reports/demo-smoke/README.md").read_text(encoding="utf-8")
    assert "## Seed noise" in page
    assert "FLOSS (#3), no aids" in page


def test_the_control_with_no_aids_has_none():
    plain = rows.study_rows([1], "cpu", {}, controls=True)[-1].recipe
    assert plain.train.departures() == []
    assert plain.model.departures() == []
    assert len(rows.study_rows([1], "paper", {}, controls=True)) == 9 + 2


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('time = "4h"', "time = '4h': expected minutes"),
        ("[trian]\nnodes = 2", "train"),
        ("[run]\nnodes = 0", "nodes = 0"),
        ("nodes =", "not valid TOML"),
    ],
)
def test_a_bad_slurm_file_is_refused_before_any_work(text, message):
    Path("slurm.toml").write_text(text)
    with pytest.raises(api.InputError, match=f"slurm.toml.*{message}"):
        api.reproduce(slurm="slurm.toml")


@pytest.mark.parametrize(
    ("time", "minutes"),
    [
        *[("90", 90), ('"90"', 90), ('"1:30"', 2), ('"24:00:00"', 1440), ("04:30:00", 270)],
        *[('"2-12"', 3600), ('"1-00:30"', 1470), ('"1-00:00:01"', 1441)],
    ],
)
def test_slurms_forms_of_time_are_read(time, minutes):
    Path("slurm.toml").write_text(f"time = {time}")
    assert read_resources(Path("slurm.toml"))["train"].time == minutes


def test_a_sweep_scores_a_rows_checkpoint_at_other_nfe_and_on_dev(monkeypatch):
    monkeypatch.setattr(paper, "table_rows", lambda number: table_rows(number)[2:3])
    tables = api.reproduce([2], **QUICK, sweep=True, limit=1)
    assert len(stamps("runs/*/*/model.safetensors")) == 1
    swept = [api.load_run(path.parent).record for path in stamps("results/*/sweep/*/run.json")]
    found = sorted((each.test_set.split, each.nfe) for each in swept)
    assert found == [("dev", n) for n in (1, 2, 5, 10, 25)] + [("test", n) for n in (1, 2, 5, 10)]
    assert tables[2].count("| DiffSep") + tables[2].count("| Diffsep") == 1
    assert "◂" in next(Path("reports").glob("*/README.md")).read_text(encoding="utf-8")


def test_retraining_mini_takes_three_seeds_and_no_aids(command):
    _, _, log = command("reproduce --tables 1 --scale mini --retrain --dry-run --limit 1")
    assert log.count("train-floss-") == log.count("16,000 steps of 16") == 27
    for row in rows.study_rows([1, 2], "mini", {}, controls=False):
        assert not row.recipe.train.warm_start_steps
        assert getattr(row.recipe.model, "output", "spectrum") == "spectrum"
        assert row.recipe.method in ("diffsep", "edsep") or row.recipe.model.departures() == []


@pytest.fixture
def piloted(monkeypatch):
    """Rows 2 and 3 at the smoke scale, with a pilot that must reach so many dB."""
    monkeypatch.setattr(paper, "table_rows", lambda number: table_rows(number)[1:3])

    def piloted(least_db):
        pilot = replace(pilot_at("gpu"), share_of_steps=0.75, least_db=least_db)
        monkeypatch.setattr(reproduce, "pilot_at", lambda scale: pilot)

    return piloted


def test_a_pilot_that_does_not_separate_stops_the_study_unless_overridden(piloted, saved_step):
    piloted(least_db=30)
    for _ in range(2):
        with pytest.raises(api.InputError, match=r"floss-3 does not separate.*step 3.*--no-pilot"):
            api.reproduce([1], **QUICK)
        assert [saved_step(path) for path in stamps("runs/*/floss*/state.*")] == [3]
    api.reproduce([1], **QUICK, pilot=False)
    assert len(stamps("results/*/*/run.json")) == 2


def test_a_pilot_that_separates_costs_no_step_and_changes_no_weight(piloted):
    piloted(least_db=-100)
    api.reproduce([1], **QUICK)
    unbroken = load_file(api.train("floss", scale="smoke", out="unbroken"))
    torch.testing.assert_close(load_file("runs/demo-smoke/floss-3/model.safetensors"), unbroken)


def test_the_first_command_marks_a_row_that_did_not_learn_and_ends_with_stored_runs(
    command, monkeypatch
):
    monkeypatch.setattr(paper, "table_rows", lambda number: table_rows(number)[2:4])
    status, printed, _ = command("reproduce --tables 1 --limit 1 --metrics si_sdri --jobs 1")
    demo, _, stored = printed.partition("was STORED")
    assert status == 0
    assert "| 4 (did not learn)" in demo
    assert "SYNTHETIC" in demo and "SYNTHETIC" not in stored
    assert "(18.43)" in stored
    assert "no run" not in stored
    assert "duo scale" in stored
    assert [line.strip() for line in stored.splitlines()[-2:]] == [
        "floss-bench download arctic",
        "floss-bench reproduce --tables 1 --scale duo --force",
    ]


def test_at_duo_no_row_has_an_aid_and_all_have_like_flops():
    trained = [row.recipe for row in rows.study_rows([1, 2], "duo", {}, controls=False)]
    trained = {recipe for recipe in trained if get_method(recipe.method).trainable}
    assert len(trained) == 14
    assert [recipe.variant for recipe in trained if recipe.train.warm_start_steps] == ["8"]
    for recipe in trained:
        assert recipe.model.qualifiers() == []
        assert recipe.method in ("diffsep", "edsep") or recipe.model.departures() == []
    flops = [training_flops(recipe) for recipe in trained if recipe.variant in (None, "3", "4")]
    assert max(flops) / min(flops) < 1.05
