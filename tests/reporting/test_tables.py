"""What the tables say, in each format."""

import json
import re
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest
from scipy import stats

from benchmarks.metrics.built_in import BAND_ERRORS
from benchmarks.reporting import compare, report
from benchmarks.reporting.entries import assignments
from benchmarks.reporting.markup import Cell, Grid, latex
from benchmarks.studies import paper
from methods import InputError

pytestmark = pytest.mark.usefixtures("no_figures")
needs_tex = pytest.mark.skipif(not shutil.which("pdflatex"), reason="TeX is not installed")

LIBRI2MIX = {"name": "libri2mix-min-40of3000"}


@pytest.fixture
def build(results, tmp_path):
    def build():
        (study,) = report(results.folder, tmp_path / "reports")
        return study

    return build


def rows(markdown):
    """The body of the table, as a mapping from heading to cell for each row."""
    lines = [line for line in markdown.splitlines() if line.startswith("|")]
    headings, _, *body = (
        [cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines
    )
    return [dict(zip(headings, cells, strict=True)) for cells in body]


def read(study, name):
    return (study.folder / name).read_text(encoding="utf-8")


def test_our_figures_stand_beside_the_papers(results, build):
    results.add(level=6.5)
    study = build()
    table = rows(study.tables[1])
    theirs = [row.published for row in paper.table_rows(1)]
    assert re.fullmatch(rf"6\.50 ±\d\.\d\d \({theirs[2]['si_sdr']}\)", table[2]["SI-SDR (paper)"])
    assert table[2]["POLQA (paper)"] == f"n/a ({theirs[2]['polqa']})"
    assert [row["SI-SDRi"] for row in table].count("no run") == 8
    assert "ViSQOL" not in table[2]
    assert study.tables[1] in read(study, "README.md")

    exact = pd.read_csv(study.folder / "table1.csv").iloc[2]
    assert exact.si_sdr_low < exact.si_sdr == 6.5 < exact.si_sdr_high
    assert (exact.si_sdr_paper, exact.si_sdr_count) == (theirs[2]["si_sdr"], 80)


def test_visqol_never_stands_in_for_polqa(results, build):
    results.add(columns={"visqol": 3.25})
    row = rows(build().tables[1])[2]
    assert row["ViSQOL"] == "3.25 ±0.00"
    assert row["POLQA (paper)"].startswith("n/a")


@pytest.mark.parametrize(
    ("lead", "other_seed", "bold"), [(1, None, True), (0.02, None, False), (1, 7, False)]
)
def test_only_a_lead_beyond_the_noise_is_bold(results, build, lead, other_seed, bold):
    results.add(level=5 + lead)
    results.add("diffsep", None, level=5)
    results.add("irm", None, 0, kind="oracle", level=15)
    if other_seed:
        results.add(level=other_seed, training={"seed": 1})
    study = build()
    found = [row["Method"] for row in rows(study.tables[2]) if row["SI-SDRi"].startswith("**")]
    assert found == (["FLOSS (#3)"] if bold else [])
    assert (r"\fontseries{b}" in read(study, "table2.tex")) == bold


def test_missing_values_are_counted_and_failing_gains_nothing(results, build):
    folder = results.add(columns={"pesq": [None] * 3 + [3.0] * 77})
    (folder / "failures.csv").write_text(
        "mixture,source,metric,cause,reason\nm000,1,pesq,reference,silent\n"
        "m000,2,pesq,estimate,crashed\nm001,1,pesq,interrupted,killed\n"
    )
    table = build().tables[2]
    assert re.match(r"2\.95 ±0\.\d\d‡", rows(table)[4]["PESQ (paper)"])
    assert "PESQ scored 77 of 80 sources, with 2 counted as 1 and 1 left out" in table


def test_synthetic_data_is_labelled_in_every_file(results, build):
    results.add(test_set={"synthetic": True}, training={"synthetic": True})
    study = build()
    for text in *study.tables.values(), read(study, "table1.tex"), read(study, "table2.tex"):
        assert "SYNTHETIC test mixtures" in text
        assert "synthetic training" in text
    for name in "table1.csv", "table2.csv", "claims.csv":
        assert pd.read_csv(study.folder / name).synthetic_test_set.all()


@pytest.mark.parametrize(
    ("training", "is_like"),
    [
        ({"flops": 1.4e13, "steps": 77}, True),
        ({"flops": 1.6e13}, False),
        ({"flops": None, "cpu_seconds": 2000.0}, True),
        ({"flops": None, "cpu_seconds": 7200.0}, False),
        ({"flops": None, "device": "2 × A100"}, False),
    ],
)
def test_a_row_with_another_budget_is_warned_of_and_never_bold(results, build, training, is_like):
    results.add()
    results.add("mine", None, level=15, training=training)
    table = build().tables[2]
    assert ("budgets are more than 1.5 times apart" not in table) == ("**" in table) == is_like
    assert rows(table)[4]["Training FLOPs"] == "1.0e+13"


def test_a_row_that_did_not_learn_is_marked_and_shown_with_its_curve_and_bands(results, build):
    results.add(variant="8", level=2)
    folder = results.add(
        variant="8",
        nfe=1,
        level=2,
        sweep=True,
        columns=dict(zip(BAND_ERRORS, [-3, -1, 0, 0.2], strict=True)),
    )
    record = json.loads((folder / "run.json").read_text())
    record["columns"] = {name: {"floor": 50, "higher_is_better": False} for name in BAND_ERRORS}
    (folder / "run.json").write_text(json.dumps(record))
    study = build()
    assert rows(study.tables[1])[7]["#"] == "8 (did not learn)"
    section = read(study, "README.md").partition("that did not learn")[2].partition("\n## ")[0]
    assert list(rows(section)[0].values()) == [
        *("floss (#8)", "0", "1.0, 1.4, 1.7, 2.0", "-3.0, -1.0, +0.0, +0.2")
    ]


def test_a_small_value_of_a_users_metric_keeps_its_digits(results):
    folder = results.add(columns={"mse": 3.5e-5})
    record = json.loads((folder / "run.json").read_text())
    record["columns"] = {"mse": {"floor": 1, "higher_is_better": False}}
    (folder / "run.json").write_text(json.dumps(record))
    comparison = compare([folder], out="mine", metrics=["mse"])
    assert rows(comparison.markdown)[0]["MSE ↓"].startswith("3.5e-05")
    assert pd.read_csv("mine/table.csv")["mean"][0] == pytest.approx(3.5e-5)


def test_the_page_states_how_each_system_was_made(results, build):
    changes = {"model.rank_tag": False, "train.warm_start_fraction": 0}
    for variant, level in ("3", 5), ("4", 4), ("5", 5):
        training = {"warm_start_steps": 750, "flops": 2 * 10**13}
        results.add(variant=variant, level=level, training=training, departures=["a rank tag"])
    results.add(changed_settings=changes)
    page = read(build(), "README.md")
    assert list(rows(page.partition("## Systems")[2])[0].values()) == [
        *("floss (#3)", "speech (cpu, fp32)", "1"),
        *("500,000", "1,000", "750", "4,000", "2.0e+13", "0.50 core-hours"),
    ]
    assert "Departure 1: a rank tag." in page
    assert "Changed for “changes 1”: model.rank_tag=false, train.warm_start_fraction=0." in page
    assert "One warm start serves floss (#3), floss (#5):" in page
    assert "inconclusive (seed noise unmeasured)" in page


def test_the_page_lists_each_training_seed_and_their_spread(results, build):
    for seed, level in (2, 7), (0, 5), (1, 3):
        results.add(level=level, training={"seed": seed})
    results.add(variant="4")
    section = read(build(), "README.md").partition("## Seed noise")[2].partition("\n## ")[0]
    assert [(row["Seed"], row["SI-SDRi"], row["PESQ"]) for row in rows(section)] == [
        ("0", "5.00", "2.25"),
        ("1", "3.00", "2.15"),
        ("2", "7.00", "2.35"),
        ("standard deviation", "2.00", "0.10"),
    ]


@pytest.mark.parametrize(
    ("name", "markdown", "latex", "csv"),
    [
        ("a|b", r"a\|b", r"a\textbar{}b", "a|b"),
        ("<script>", "&lt;script&gt;", r"\textless{}script\textgreater{}", "<script>"),
        ("50%_x", r"50%\_x", r"50\%\_x", "50%_x"),
        ("α=0.5 é", "α=0.5 é", r"$\alpha$=0.5 é", "α=0.5 é"),
        ("=1+1", "=1+1", "=1+1", "'=1+1"),
        ("[a](b)\n*c*", r"\[a\](b) \*c\*", "{[}a](b) {*}c{*}", "[a](b) *c*"),
        (r"\x{$}&", r"\\x{\$}&amp;", r"\textbackslash{}x\{\$\}\&", r"\x{$}&"),
    ],
)
def test_names_stay_text(results, build, name, markdown, latex, csv):
    results.add_external(name, test_set={"name": name})
    study = build()
    assert rows(study.tables[2])[-1]["Method"] == f"{markdown} (external)"
    assert f"mixtures ({markdown}, " in study.tables[2]
    assert f"\n{latex} (external) & " in read(study, "table2.tex")
    assert pd.read_csv(study.folder / "table2.csv").system.iloc[-1] == f"{csv} (external)"
    assert "<script>" not in read(study, "README.md")


@needs_tex
def test_pdflatex_compiles_any_label(results):
    labels = ["α=0.5 Δt≤ς", "Łódź þą «ñ»", "Шум 音 🙂", "àßčšžłœ°µ²³½·§©‘’“”…—−×→∞", r"50%_$\x^~"]
    compare([results.add_external(label) for label in labels], out=".", title="λ and Ω")
    compiled("table", "details")


def test_a_wrong_floor_stops_only_the_tables_that_would_show_it(results, build):
    folder = results.add(columns={"cer": 7.0})
    record = json.loads((folder / "run.json").read_text())
    (folder / "run.json").write_text(json.dumps(record | {"columns": {"cer": {"floor": 100}}}))
    assert "5.00" in build().tables[1]
    with pytest.raises(InputError, match="higher_is_better=False"):
        compare([folder], out="mine")


def compiled(*files):
    """The log of a two-column paper that has these tables."""
    inputs = "".join(rf"\input{{{each}}}\clearpage" for each in files)
    preamble = r"\documentclass[twocolumn]{article}\usepackage{booktabs}"
    Path("main.tex").write_text(rf"{preamble}\begin{{document}}{inputs}\end{{document}}")
    done = subprocess.run(["pdflatex", "-halt-on-error", "main.tex"], capture_output=True)
    assert done.returncode == 0, done.stdout
    return done.stdout.decode(errors="replace")


@needs_tex
def test_pdflatex_finds_room_for_every_table_at_its_own_size(results):
    runs = [results.add_external(name, test_set=LIBRI2MIX) for name in ("Mine", "Theirs")]
    compare(runs, out="narrow", metrics=["si_sdri", "si_sdr"])
    compare([*runs, results.add_external("A wordy name " * 9, test_set=LIBRI2MIX)], out="wide")
    narrow, wide = (Path(each, "table.tex").read_text() for each in ("narrow", "wide"))
    assert r"\begin{table}" in narrow
    assert wide.startswith("% Needs both columns")
    assert "resizebox" not in narrow + wide
    shutil.copytree(Path(__file__).parents[2] / "reports", "kept")
    log = compiled(*(path.as_posix() for path in Path().rglob("*/*.tex")))
    assert "Overfull" not in log
    assert "too large" not in log
    assert r"\newlabel{tab:narrow}" in Path("main.aux").read_text()


def test_marks_and_p_values_are_those_of_a_paired_test(results):
    levels = {"Reference": 5, "Same": 5.02, "Better": 5.3}
    runs = [results.add_external(name, level=level) for name, level in levels.items()]
    table = rows(compare(runs, out="mine", metrics=["si_sdri"]).markdown.partition("\n## ")[0])
    assert [row["SI-SDRi"].endswith(r"\*") for row in table] == [False, False, True]
    assert Path("mine/table.tex").read_text().count("{*} \\\\") == 1
    first, *others = (pd.read_csv(r / "scores.csv").groupby("mixture").si_sdri.mean() for r in runs)
    expected = [stats.ttest_rel(each, first).pvalue for each in others]
    assert list(pd.read_csv("mine/table.csv").p_value[1:]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize(
    ("name", "shown"),
    [
        (LIBRI2MIX["name"], True),
        ("libri2mix-wav16k-min", True),
        ("libri2mix-max", False),
        ("libri2mix-wav16k-min-noisy", False),
        ("libri2mix-min-40of3000-overlap0.2", False),
        ("libri3mix-min", False),
    ],
)
def test_published_rows_are_those_of_the_same_condition(results, build, name, shown):
    run = results.add_external("Mine", test_set={"name": name})
    for text in compare([run], out="mine", metrics=["si_sdri"]).markdown, build().tables[2]:
        assert "40 of 3,000 test mixtures" in text
        last = [list(row.values())[:3] for row in rows(text)[-2:]]
        theirs = [["Published figures:", "", ""], ["Conv-TasNet, train-360", "", "15.24"]]
        assert (last == theirs) == ("Published" in text) == shown
    assert pd.read_csv("mine/table.csv").source.count() == shown


def test_decimals_are_aligned_and_empty_columns_left_out():
    cells = [["a", "–", Cell("7.25", " ±0.50")], ["b", "", "13.0"]]
    text = latex(Grid("Title", ["System", "NFE", "SDR"], cells, text_columns=2), "my study")
    assert r"a & 7.25 & \,$\pm$0.50 \\" in text
    assert r"b & 13.0\phantom{0} &" in text
    assert all(
        each in text for each in ("{@{}lr@{}l@{}}", r"\label{tab:my-study}", r"\caption{Title.}")
    )


def test_a_second_line_finds_its_run_though_a_rate_is_stored_as_a_float(results, build):
    started = {"train.warm_start_fraction": 0.2, "train.warm_start_variant": "3"}
    changed = started | {"train.second_stage_rate_factor": 1.0}
    results.add(variant="8", scale="duo", changed_settings=changed)
    assert rows(build().tables[1])[-1]["#"] == "8, begun as 3"


def test_whole_numbers_are_spelled_alike_in_a_list_too():
    spelled = assignments({"data": {"noise_snr_db": [5.0, 10.05, 15.0], "subset": "v1.0"}})
    assert spelled == {"data.noise_snr_db=[5, 10.05, 15]", "data.subset=v1.0"}


def test_the_curve_of_a_stalled_training_leaves_out_its_parents(results, build):
    parent = {"corpus": "easy", "corpus_digest": "e" * 64, "steps": 200}
    lineage = [parent | {"examples": 800, "example_seconds": 1.0}]
    curve = [(100, 8.0), (200, 9.0), (400, 0.1), (600, 0.2), (800, 0.3), (1000, 0.4)]
    results.add(level=0.5, training={"lineage": lineage, "dev_curve": curve})
    assert "0.1, 0.2, 0.3, 0.4" in read(build(), "README.md")
