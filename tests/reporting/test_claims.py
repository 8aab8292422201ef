import math
import re

import pytest

from benchmarks.api import report
from benchmarks.reporting.claims import judge, rank_correlation
from benchmarks.reporting.grouping import find_studies

T_2 = 4.303  # Student's 97.5% point for 2 degrees of freedom


def verdict(results, better="row-3", worse="row-4"):
    (study,) = find_studies(results.folder)
    return next(v for v in judge(study) if (v.claim.better, v.claim.worse) == (better, worse))


def add_seeds(results, spread, level=5.0, **options):
    """Three trainings of row 3 whose means have the standard deviation `spread`."""
    for seed, offset in enumerate([0, spread, -spread]):
        results.add(level=level + offset, training={"seed": seed}, **options)


@pytest.mark.parametrize(
    ("lead", "spread", "outcome"),
    [
        (2.0, 0.1, "reproduced"),
        (2.0, 0.5, "inconclusive"),
        (0.9, 0.1, "same direction but smaller"),
        (-2.0, 0.1, "reversed"),
        (0.0, 0.1, "no difference found"),
        (0.0, 0.5, "inconclusive"),
    ],
)
def test_a_verdict_weighs_the_difference_against_seed_noise(results, lead, spread, outcome):
    add_seeds(results, spread)
    results.add(variant="4", level=5 - lead)
    found = verdict(results)
    assert found.outcome == outcome
    assert found.ours.value == pytest.approx(lead, abs=1e-9)
    assert found.seed_margin == pytest.approx(T_2 * spread * math.sqrt(2), rel=1e-3)


def test_without_a_second_training_seed_no_verdict_is_firm(results):
    results.add(level=20)
    results.add(level=20, seed=1)
    results.add(level=20, training={"seed": 1, "corpus_digest": "another"})
    results.add(variant="4")
    found = verdict(results)
    assert (found.outcome, found.reason) == ("inconclusive", "seed noise unmeasured")


@pytest.mark.parametrize(
    ("training", "expected"),
    [
        ({"synthetic": True}, ("no verdict", "synthetic data")),
        ({"steps": 10}, ("inconclusive", "unlike budgets")),
    ],
)
def test_an_unfair_comparison_gives_no_firm_verdict(results, training, expected):
    add_seeds(results, 0.1)
    results.add(variant="4", level=1.5, training=training)
    found = verdict(results)
    assert (found.outcome, found.reason) == expected


@pytest.mark.parametrize(
    ("seconds", "outcome"), [(1500, "same direction but smaller"), (300, "inconclusive")]
)
def test_two_methods_need_like_core_hours(results, seconds, outcome):
    add_seeds(results, 0.1, nfe=5)
    results.add("diffsep", None, level=1.5, training={"steps": 77, "cpu_seconds": seconds})
    assert verdict(results, "floss-5", "diffsep").outcome == outcome


def test_a_synthetic_test_set_gives_no_verdict(results):
    add_seeds(results, 0.1, test_set={"synthetic": True})
    results.add(variant="4", level=0, test_set={"synthetic": True})
    assert verdict(results).outcome == "no verdict"


def test_seed_noise_cancels_between_two_schedules_of_one_checkpoint(results):
    add_seeds(results, 2.0)
    add_seeds(results, 2.0, level=5.5, nfe=5)
    assert verdict(results, "floss-5", "floss-25").seed_margin == pytest.approx(0, abs=1e-9)


def test_a_row_that_does_not_separate_gives_no_verdict(results):
    add_seeds(results, 0.1)
    results.add(variant="4", level=-3)
    found = verdict(results)
    assert (found.outcome, found.reason) == ("no verdict", "floss (#4) does not separate")
    results.add(
        variant="4", nfe=1, level=2, sweep=True
    )  # its sampler is at fault, not its training
    assert verdict(results).outcome == "reproduced"


def test_with_three_seeds_of_every_row_cells_and_verdicts_use_their_means(results, tmp_path):
    voices = {"test_set": {"synthetic": True, "speech": False}}
    for seed, offset in enumerate([0.3, 0, -0.3]):
        training = {"seed": seed, "synthetic": True}
        results.add(level=5 + offset, training=training, **voices)
        results.add(variant="4", level=7 + offset, training=training, **voices)
    found = verdict(results)
    assert (found.outcome, found.ours.value) == ("reversed", pytest.approx(-2))
    assert found.seed_margin == pytest.approx(2.776 * 0.3 * math.sqrt(2 / 3), rel=1e-3)  # 4 degrees
    (study,) = report(results.folder, tmp_path / "reports")
    assert re.search(r"\| 3 .*\| +5\.00 ±", study.tables[1])
    assert "GENERATED test mixtures" in study.tables[1]
    assert "mean of 3 training seeds" in study.tables[1]
    assert "PESQ" not in study.tables[2]


def test_the_best_nfe_is_chosen_on_dev_and_not_on_the_test_set(results, tmp_path):
    add_seeds(results, 0.1, nfe=5)
    results.add("diffsep", None, level=2)
    for nfe, level in {2: 4.9, 1: 9}.items():
        results.add("diffsep", None, nfe, level=level, sweep=True)
    dev = {"test_set": {"name": "speech-dev", "digest": "d" * 64, "split": "dev"}}
    for nfe, level in {1: 3, 2: 4, 25: 2}.items():
        results.add("diffsep", None, nfe, level=level, **dev)
    for nfe in (5, 25):
        results.add(nfe=nfe, level=-nfe, **dev)
    (study,) = find_studies(results.folder)
    (found,) = [v for v in judge(study) if v.claim.best_on_dev and v.ours]
    assert (found.outcome, found.reason) == ("no difference found", "5 and 2 NFE")
    assert found.ours.value == pytest.approx(0.1)
    assert [line.cells for line in study.layouts[1].lines if line.row is None] == []

    report(results.folder, tmp_path / "reports")
    page = (tmp_path / "reports/speech-cpu/README.md").read_text(encoding="utf-8")
    assert re.search(r"\| diffsep +\| +9\.00 ±\S+ \| +4\.90 ±\S+ ◂ \| +2\.00", page)
    assert (
        "Did not hold: no difference found for “FLOSS beats DiffSep, each at its best NFE”" in page
    )
    index = (tmp_path / "reports/README.md").read_text(encoding="utf-8")
    assert re.search(r"each at its best NFE +\| \S+ +\| no difference found \(\+0\.10\)", index)


def test_consistency_is_judged_by_projecting_one_checkpoint(results):
    add_seeds(results, 0.1, method="diffsep", variant=None)
    add_seeds(
        results, 0.1, 6, method="diffsep", variant=None, changed_settings={"model.project": True}
    )
    found = verdict(results, "diffsep", "diffsep")
    assert (found.outcome, found.ours.value, found.theirs) == ("reproduced", pytest.approx(1), None)


def test_claims_without_runs_are_not_tested(results):
    results.add()
    (study,) = find_studies(results.folder)
    assert {found.outcome for found in judge(study)} == {"not tested"}


def test_rows_in_the_papers_order_correlate_perfectly(results):
    results.add_table(1)
    (study,) = find_studies(results.folder)
    assert rank_correlation(study.layouts[0], "si_sdr") == (pytest.approx(1), 9)
    assert rank_correlation(study.layouts[0], "polqa") is None
    assert rank_correlation(study.layouts[1], "si_sdr") is None


@pytest.mark.parametrize(("steps", "budgets"), [(1000, "like"), (200, "unlike")])
def test_a_rank_correlation_says_whether_the_budgets_were_alike(results, tmp_path, steps, budgets):
    for level, variant in enumerate("123"):
        results.add(variant=variant, level=level)
    results.add(variant="4", training={"steps": steps})
    (study,) = report(results.folder, tmp_path / "reports")
    page = (study.folder / "README.md").read_text(encoding="utf-8")
    assert re.search(rf"\| 1 +\| {budgets} +\| SI-SDR +\| +4 \|", page)
