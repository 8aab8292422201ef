from pathlib import Path

import pytest

from benchmarks.systems.recipe import resolve
from benchmarks.systems.settings import read_overrides
from methods import InputError, get_method


def test_flags_win_over_the_file_and_the_file_over_the_variant():
    Path("my.toml").write_text('[model]\nloss = "db"\nwidth = 32\n[train]\nsteps = 7\n')
    assignments = ["train.steps=9", "model.tspa_kernel=[3,3]", "model.noise=active_power"]
    recipe = resolve("floss", "1", "cpu", read_overrides(Path("my.toml"), assignments))
    assert recipe.changed_settings() == {
        "model.loss": "db",
        "model.width": 32,
        "model.tspa_kernel": [3, 3],
        "model.noise": "active_power",
        "train.steps": 9,
    }


def test_a_method_may_change_one_variant_at_one_scale(monkeypatch):
    monkeypatch.setitem(get_method("floss").scales, "cpu/2", {"train.steps": 7})
    cases = ("2", "cpu"), ("3", "cpu"), ("2", "smoke")
    assert [resolve("floss", *case).train.steps == 7 for case in cases] == [True, False, False]


def test_none_clears_a_setting():
    overrides = read_overrides(None, ["train.max_gradient_norm=none"])
    assert resolve("floss", overrides=overrides).train.max_gradient_norm is None


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r", "  \n \n"])
def test_a_settings_file_reads_the_same_however_it_was_saved(encoding, newline):
    Path("my.toml").write_bytes(f"\ufeff[train] # шаги{newline}steps = 7".encode(encoding))
    assert read_overrides(Path("my.toml")) == {"train.steps": 7}


@pytest.mark.parametrize(
    ("typed", "meant"),
    [
        ("train.steps=25e4", 250_000),
        ("train.learning_rate=1.", 1.0),
        ("train.learning_rate=.003", 0.003),
        ("train.max_gradient_norm=None", None),
        ("model.rank_tag=False", False),
        ("train.warm_start_variant=3", "3"),
        ("data.noise=2024", "2024"),
        (r"data.librispeech_root=D:\new\test", r"D:\new\test"),
    ],
)
def test_values_may_be_typed_as_in_python(typed, meant):
    recipe = resolve("floss", overrides=read_overrides(None, [typed]))
    section, name = typed.partition("=")[0].split(".")
    assert repr(getattr(getattr(recipe, section), name)) == repr(meant)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("[train]\nsteps 7\n", r"my\.toml.*line 2.*'steps 7'"),
        ("[train]\nsteps =\xa07\n", r"my\.toml.*line 2.*\\xa0"),
        ("```toml\n[train]\n```\n", r"my\.toml.*line 1.*```"),
        ('[data]\nlibrispeech_root = "C:\\data"\n', "single quotes"),
        ("[train]\nsteps = [", r"my\.toml.*end of document"),
        ('[train]\nsteps = "7"\n', "train.steps = '7': .* valid integer"),
        ('[model]\nloss = "RAW"\n', "model.loss = 'RAW': .* 'raw'"),
        ('[model]\nloss = ""\n', "model.loss = '': .* 'raw'"),
        ("steps = 7\n", "Did you mean 'train.steps'"),
    ],
)
def test_a_mistyped_settings_file_gets_its_cause(text, cause):
    Path("my.toml").write_bytes(text.encode())
    with pytest.raises(InputError, match=cause):
        resolve("floss", overrides=read_overrides(Path("my.toml")))


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--method flos", "Did you mean 'floss'"),
        ("--method floss --variant 10", "unknown floss variant '10'"),
        ("--method floss --scale huge", "unknown scale 'huge'"),
        ("--method floss --set train.step=3", "Did you mean 'train.steps'"),
        ("--method floss --set train.steps", "NAME=VALUE"),
        ("--method floss --set train.steps=-1", "train.steps = -1: Input should be greater than 0"),
        ("--method floss --set train.steps=true", "train.steps = True"),
        ("--method floss --set model.width=30", "width must be a multiple"),
        ("--method floss --set model.hop=9000", "at most half the frame"),
        ("--method floss --config missing.toml", "missing.toml"),
        ("--method floss --device tpu", "device 'tpu' is not available"),
        ("--method mixture", "nothing to train"),
    ],
)
def test_bad_flags_get_one_line_that_names_the_cause(flags, message, command):
    status, _, error = command(f"train {flags}")
    assert status == 1
    assert message in error
    assert error.count("\n") == 1
    assert not Path("runs").exists()


def test_choices_of_sampler_and_execution_leave_the_training_the_same():
    overrides = {"model.schedule": "linear", "train.data_workers": 3, "data.test_mixtures": 5}
    recipe = resolve("floss", overrides=overrides)
    assert recipe.training_settings() == resolve("floss").training_settings()
    assert recipe.changed_settings() == {"model.schedule": "linear"}


@pytest.mark.parametrize("method", ["floss", "conv-tasnet", "diffsep"])
def test_the_long_scale_trains_the_network_of_cpu_for_longer(method):
    cpu, long = resolve(method, scale="cpu"), resolve(method, scale="long")
    long.build().load_state_dict(cpu.build().state_dict())
    assert long.train.steps > cpu.train.steps
