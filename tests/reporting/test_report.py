"""The command, and the files that it leaves."""

import os
import re
import shutil
import subprocess
import sys
from fnmatch import fnmatch
from pathlib import Path

import pytest

from benchmarks import cli
from benchmarks.reporting import compare, figures, report
from benchmarks.storage.files import file_digest
from methods.errors import InputError

ROOT = Path(__file__).parents[2]
UNTRACKED_STUDIES = ("demo-*", "*-smoke")


def contents(folder, pattern="*"):
    paths = [path for path in folder.rglob(pattern) if path.is_file()]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def test_another_process_writes_the_same_bytes_without_torch(results, tmp_path):
    results.add_table(2)
    results.add(variant="4", departures=["one", "two"])
    results.add(nfe=2, changed_settings={"model.width": 1, "model.depth": 2, "train.steps": 3})
    results.add_external(r"_$\nonsense$ 音")
    (study,) = report(results.folder, tmp_path / "first")
    shown = re.findall(r"\]\((.+?)\)", (study.folder / "README.md").read_text(encoding="utf-8"))
    shown += [name.replace(".png", ".pdf") for name in shown]
    assert (
        {*shown, "README.md", ".written.json"}
        == contents(study.folder).keys()
        >= figures.FIGURES.keys()
    )
    assert max(map(len, contents(study.folder).values())) < 60_000

    moved = shutil.move(results.folder, tmp_path / "moved")
    code = "import sys, benchmarks.reporting as r; r.report(*sys.argv[1:]); print(*sys.modules)"
    finished = subprocess.run(
        [sys.executable, "-c", code, moved, tmp_path / "second"],
        cwd=ROOT,
        env=os.environ | {"PYTHONHASHSEED": "1"},
        capture_output=True,
        text=True,
        check=True,
    )
    assert "torch" not in finished.stdout.split()
    assert contents(tmp_path / "first") == contents(tmp_path / "second")


def test_a_new_study_touches_no_file_of_another(results, tmp_path, no_figures):
    out = tmp_path / "reports"
    results.add()
    (study,) = report(results.folder, out)
    for path in study.folder.iterdir():
        os.utime(path, (0, 0))
    results.add(test_set={"name": "demo", "digest": "d" * 64})
    report(results.folder, out)
    assert sorted(path.name for path in out.glob("[!.]*")) == [
        "README.md",
        "demo-cpu",
        "speech-cpu",
    ]
    assert {path.stat().st_mtime for path in study.folder.iterdir()} == {0}


def test_a_figure_goes_when_its_runs_do_and_the_users_files_stay(results, tmp_path, monkeypatch):
    monkeypatch.setattr(figures, "FIGURES", {"nfe.png": figures.FIGURES["nfe.png"]})
    results.mixtures = 1
    results.add(nfe=1)
    other = results.add(nfe=5)
    (study,) = report(results.folder, tmp_path / "reports")
    (study.folder / "mine.png").touch()
    assert sorted(contents(study.folder, "*.png")) == ["mine.png", "nfe.png"]
    shutil.rmtree(other)
    (study,) = report(results.folder, tmp_path / "reports")
    assert list(contents(study.folder, "*.png")) == ["mine.png"]
    assert "nan" not in study.tables[2]


@pytest.mark.parametrize("name", ["table1.tex", "README.md", "claims.csv"])
def test_an_edited_file_is_kept_when_the_report_is_written_again(results, no_figures, name, caplog):
    results.add()
    (study,) = report(results.folder, "reports")
    fresh = (study.folder / name).read_bytes()
    (study.folder / name).write_bytes(b"mine")
    for _ in range(2):
        report(results.folder, "reports")
    assert contents(study.folder, name) == {name: fresh, f"earlier-1/{name}": b"mine"}
    assert caplog.text.count("may have been edited") == 1


def test_a_report_with_no_listing_keeps_every_file_that_changes(results, no_figures):
    results.add()
    (study,) = report(results.folder, "reports")
    (study.folder / ".written.json").unlink()
    before = contents(study.folder)
    results.add(variant="4")
    report(results.folder, "reports")
    assert set(before.values()) <= set(contents(study.folder).values())


@pytest.mark.parametrize("has_listing", [True, False])
def test_compare_does_not_write_over_a_report(results, no_figures, has_listing):
    run = results.add()
    (study,) = report(results.folder, "reports")
    if not has_listing:
        (study.folder / ".written.json").unlink()
    before = contents(study.folder)
    with pytest.raises(InputError, match="holds the files of `report`"):
        compare([run], out=study.folder)
    assert contents(study.folder) == before


def test_someone_elses_readme_is_not_overwritten(results, tmp_path):
    results.add()
    readme = tmp_path / "speech-cpu" / "README.md"
    readme.parent.mkdir()
    readme.write_text("mine")
    with pytest.raises(InputError, match="holds another README"):
        report(results.folder, tmp_path)
    assert contents(readme.parent) == {"README.md": b"mine"}


def test_the_command_names_each_report_or_the_lack_of_runs(results, tmp_path, capsys, no_figures):
    flags = ["--results", str(results.folder), "--out", str(tmp_path / "out")]
    assert cli.main(flags, command="report") == 1
    assert f"{results.folder}: no finished run" in capsys.readouterr().err
    results.add()
    assert cli.main(flags, command="report") == 0
    assert Path(capsys.readouterr().out.strip()).is_file()


def test_the_committed_reports_follow_from_the_committed_results(tmp_path):
    def tracked(parent):
        return [
            folder
            for folder in (ROOT / parent).glob("*/")
            if not any(fnmatch(folder.name, pattern) for pattern in UNTRACKED_STUDIES)
            and not (folder / "table.csv").exists()  # that of a study file, which needs its corpus
        ]

    def texts(folders):
        # The bytes of a figure depend on the versions of Matplotlib and FreeType.
        return {
            f"{folder.name}/{path.name}": path.read_text(encoding="utf-8")
            for folder in folders
            for path in folder.iterdir()
            if path.suffix in (".md", ".tex", ".csv")
        }

    if not tracked("results") and not tracked("reports"):
        pytest.skip("no study is committed under results/")
    for folder in tracked("results"):
        shutil.copytree(
            folder, tmp_path / "results" / folder.name, ignore=shutil.ignore_patterns("*.wav")
        )
    rebuilt = [study.folder for study in report(tmp_path / "results", tmp_path / "reports")]
    assert texts(tracked("reports")) == texts(rebuilt), "run `python -m benchmarks.report`"
    overviews = [(parent / "reports/README.md").read_bytes() for parent in (ROOT, tmp_path)]
    assert overviews[0] == overviews[1]


@pytest.mark.parametrize(
    "name",
    [
        *("arctic-duo", "generated-voices-mini"),
        *("librispeech-cpu", "libri2mix-min-150of3000-cpu", "paper-clips-cpu"),
    ],
)
def test_every_row_of_the_committed_tables_has_its_checkpoint(name, committed):
    folders = ROOT / "benchmarks/assets/checkpoints", ROOT / "results/controls"
    kept = {file_digest(path) for folder in folders for path in folder.rglob("*.safetensors")}
    tables = committed[name]
    entries = [entry for table in tables for entry in table.filled.values()]
    entries += [entry for entry in tables[1].entries if entry.control and entry.nfe != 1]
    systems = [entry.system for entry in entries if entry.system.kind == "trained"]
    assert systems
    assert {system.checkpoint_digest for system in systems} <= kept
