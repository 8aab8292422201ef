"""Which runs share a table, and which row each of them fills."""

import json
import re
from pathlib import Path

import pytest

from benchmarks import api
from benchmarks.reporting.discover import find_studies
from benchmarks.studies.rows import study_rows

pytestmark = pytest.mark.usefixtures("no_figures")

OTHER = {"digest": "b" * 64}
SHORT = {"train.steps": 10}


def tables(results, **options):
    (found,) = find_studies(results.folder, **options).values()
    return found


def filled(results):
    return {
        row: entry.run.folder.name for each in tables(results) for row, entry in each.filled.items()
    }


def further(results):
    return [line.cells for line in tables(results)[1].lines if not line.published]


def members(results):
    return {
        name: sorted(run.folder.name for entry in own[0].results.entries for run in entry.runs)
        for name, own in find_studies(results.folder).items()
    }


@pytest.mark.parametrize("name", ["speech", "Speech"])
def test_a_later_test_set_of_the_same_name_gets_its_own_study(results, name):
    results.add()
    results.add(test_set=OTHER | {"name": name})
    assert members(results) == {"speech-cpu": ["run-00"], f"{name}-40mix-bbbbbb-cpu": ["run-01"]}


def test_an_external_run_joins_every_study_of_its_test_set_or_forms_its_own(results):
    results.add_external("theirs", test_set={"name": "exported"})
    results.add()
    results.add(scale="smoke")
    results.add_external("theirs", test_set=OTHER | {"name": "other"})
    assert members(results) == {
        "other": ["run-03"],
        "speech-cpu": ["run-00", "run-01"],
        "speech-smoke": ["run-00", "run-02"],
    }


def test_a_longer_training_of_ours_is_a_labelled_row_of_its_base_scales_study(results):
    results.add()
    results.add("ours", None)
    results.add("ours", None, scale="long")
    assert further(results) == [("ours", "25"), ("ours, long scale", "25")]
    results.add(scale="long")
    assert members(results) == {
        "speech-cpu": ["run-00", "run-01"],
        "speech-long": ["run-02", "run-03"],
    }


@pytest.mark.parametrize("scales", [("wild", "long"), ("wild", "cpu"), ("cpu", "long", "wild")])
def test_a_scale_joins_the_first_of_its_bases_that_has_runs(results, scales):
    for scale in scales:
        results.add("ours", None, scale=scale)
    assert list(members(results)) == [f"speech-{min(scales)}"]


def test_an_external_run_is_listed_once_where_a_longer_training_joins_its_study(results):
    results.add()
    results.add("ours", None, scale="long")
    results.add_external("theirs")
    assert sorted(members(results)["speech-cpu"]) == ["run-00", "run-01", "run-02"]


@pytest.mark.parametrize(("name", "folder"), [("../up", "up"), ("..", "study"), ("a|b", "a-b")])
def test_a_study_is_one_plain_folder(results, name, folder):
    results.add_external("theirs", test_set={"name": name})
    assert list(members(results)) == [folder]


def test_seed_zero_fills_the_row_and_every_other_run_is_told_apart(results):
    results.add(training={"seed": 1, "steps": 10}, level=9)
    results.add(seed=2, level=9)
    results.add(changed_settings=SHORT, level=9)
    results.add()
    results.add(nfe=10)
    results.add(variant="4", nfe=5)
    results.add("irm", None, 0, kind="oracle")
    results.add_external("theirs")
    assert filled(results) == {"row-3": "run-03", "floss-25": "run-03"}
    assert further(results) == [
        ("floss (#3)", "10"),
        ("floss (#3), train.steps=10", "25"),
        ("floss (#3), training seed 1", "25"),
        ("floss (#4)", "5"),
        ("theirs (external)", "–"),
        ("irm (oracle)", "–"),
    ]


def test_a_repeat_of_a_row_with_another_training_seed_is_no_further_row(results):
    results.add()
    results.add(training={"seed": 1})
    results.add(training={"seed": 1}, seed=2)
    assert further(results) == [("floss (#3), training seed 1, evaluation seed 2", "25")]


def test_a_control_goes_by_its_name_but_not_with_one_change_more(results):
    control = study_rows([1], "cpu", {}, controls=True)[-1].recipe
    results.add(nfe=5)
    for recipe in control, control.overridden(SHORT):
        changed = recipe.changed_settings()
        results.add(nfe=5, changed_settings=changed, settings=recipe.training_settings())
    assert further(results) == [("floss (#3), changes 1", "5"), ("floss (#3), no aids", "5")]


def test_runs_that_differ_in_nothing_else_are_told_apart_by_folder(results):
    results.add()
    results.add()
    assert tables(results)[0].lines[2].cells[0] == "3, in run-01"  # the newer
    assert further(results) == [("floss (#3), in run-00", "25")]
    assert (
        tables(results, chosen=[results.folder / "run-00"])[0].lines[2].cells[0] == "3, in run-00"
    )


def test_a_damaged_run_is_left_out_with_a_warning(results, caplog):
    results.add()
    scores = results.add(variant="4") / "scores.csv"
    scores.write_bytes(scores.read_bytes()[:-9])
    assert members(results) == {"speech-cpu": ["run-00"]}
    assert "scores.csv: damaged" in caplog.text


def test_changes_that_all_rows_share_fill_the_table(results):
    results.add()
    results.add_table(1, changed_settings=SHORT)
    rows = filled(results)
    assert [rows[f"row-{n}"] for n in range(1, 10)] == [f"run-{n:02}" for n in range(1, 10)]
    assert rows["floss-25"] == "run-00"


def test_unchanged_runs_win_when_both_kinds_fill_the_table(results):
    for changes in SHORT, {}:
        results.add(variant="1", changed_settings=changes)
        results.add(variant="2", changed_settings=changes)
    assert filled(results) == {"row-1": "run-02", "row-2": "run-03"}


def test_a_change_that_another_row_lacks_fills_nothing(results):
    results.add(variant="1")
    results.add(variant="2", changed_settings=SHORT)
    results.add(variant="4", changed_settings=SHORT)
    assert filled(results) == {"row-1": "run-00"}
    assert len(further(results)) == 2


def test_a_change_is_shared_with_a_method_that_has_it_by_default(results):
    results.add(nfe=5, changed_settings=SHORT)
    results.add("diffsep", None, settings={"train": {"steps": 10}})
    assert filled(results) == {"diffsep": "run-01", "floss-5": "run-00"}


def test_a_row_shows_what_its_methods_label_adds(results):
    results.add("edsep", None, 50, label="EDSep (reconstruction)")
    assert tables(results)[1].lines[3].cells == ("EDSep (reconstruction)", "50")


def test_runs_with_only_si_sdri_keep_their_paired_differences(results):
    for variant, level in [("3", 5), ("4", 3)]:
        path = results.add(variant=variant, level=level) / "run.json"
        path.write_text(json.dumps(json.loads(path.read_text()) | {"metrics": ["si_sdri"]}))
    (study,) = api.report(results.folder, "reports")
    page = (study.folder / "README.md").read_text(encoding="utf-8")
    assert "-2.0" in page.partition("25 NFE in Table 1")[2].partition("## ")[0]


def test_second_seeds_of_a_users_own_rows_are_seen(results):
    for seed in (0, 1):
        results.add("mine", None, 1, training={"seed": seed})
    (study,) = api.report(results.folder, "reports")
    page = (study.folder / "README.md").read_text(encoding="utf-8")
    assert "## Seed noise" in page


def test_the_authors_outputs_fill_a_table_of_their_own(results):
    results.add(nfe=5)
    results.add_external("Authors' FLOSS at 5 NFE", level=16)
    results.add_external("Authors' MB-Locoformer", level=14)
    studies = find_studies(results.folder)
    assert list(studies["speech-authors"][1].filled) == ["mb-locoformer", "floss-5"]
    assert list(studies["speech-cpu"][1].filled) == ["floss-5"]
    api.report(results.folder, "reports")
    index = Path("reports/README.md").read_text(encoding="utf-8")
    assert re.search(r"5 NFE beats MB-Locoformer +\| \+1.16 +\| reproduced \(\+2.00\)", index)


@pytest.mark.parametrize("edited", [{"code": "new"}, {"training": {"seed": 1, "code": "new"}}])
def test_seeds_of_other_code_are_not_pooled(results, edited):
    results.add("mine", None, 1)
    results.add("mine", None, 1, **{"training": {"seed": 1}} | edited)
    assert [len(entry.runs) for entry in tables(results)[1].entries] == [1, 1]
