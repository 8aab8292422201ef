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
from benchmarks.reporting import figures, report
from benchmarks.reporting.grouping import find_studies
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
    assert {*shown, "README.md"} == contents(study.folder).keys() >= figures.FIGURES.keys()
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
    assert sorted(path.name for path in out.iterdir()) == ["README.md", "demo-cpu", "speech-cpu"]
    assert {path.stat().st_mtime for path in study.folder.iterdir()} == {0}


def test_a_figure_goes_when_its_runs_do_and_the_users_files_stay(results, tmp_path):
    results.mixtures = 1
    results.add_external("theirs")
    folder = tmp_path / "reports" / "speech"
    folder.mkdir(parents=True)
    (folder / "nfe.png").touch()
    (folder / "mine.png").touch()
    (study,) = report(results.folder, folder.parent)
    assert list(contents(folder, "*.png")) == ["mine.png"]
    assert "nan" not in study.tables[2]


def test_someone_elses_readme_is_not_overwritten(results, tmp_path):
    results.add()
    readme = tmp_path / "speech-cpu" / "README.md"
    readme.parent.mkdir()
    readme.write_text("mine")
    with pytest.raises(InputError, match="not written by the report command"):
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
    "name", ["librispeech-cpu", "libri2mix-min-cpu", "paper-clips-cpu", "generated-voices-mini"]
)
def test_every_row_of_the_committed_tables_has_its_checkpoint(name):
    folders = ROOT / "benchmarks/assets/checkpoints", ROOT / "results/controls"
    kept = {file_digest(path) for folder in folders for path in folder.rglob("*.safetensors")}
    study = next(each for each in find_studies(ROOT / "results") if each.name == name)
    systems = [entry.system for layout in study.layouts for entry in layout.filled.values()]
    systems += [
        entry.system
        for entry in study.entries
        if entry.control and not entry.is_sweep and entry.nfe != 1
    ]
    assert systems
    assert {system.checkpoint_digest for system in systems} <= kept
