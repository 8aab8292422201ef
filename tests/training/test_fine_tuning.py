"""`--init-from` with its defaults: gentler settings, and the weights that did best on dev."""

import re
from pathlib import Path

import pytest
import torch
from safetensors.torch import load_file

import methods
from benchmarks import api
from benchmarks.audio import write_audio
from benchmarks.separation.separator import Separator
from benchmarks.storage.runs import find_runs
from benchmarks.systems import paths
from benchmarks.systems.checkpoints import Checkpoint
from benchmarks.systems.settings import read_overrides
from benchmarks.training.step import Stepper
from methods import InputError, registry

RUINOUS = {"train.learning_rate": 3.0}
SHORT = {
    "data.train_seconds": 0.25,
    "data.test_seconds": 0.5,
    "data.dev_mixtures": 1,
    "train.batch_size": 1,
}
MINI = {"method": "conv-tasnet", "scale": "mini", "init_from": "shipped"}
FEW = {"data.dev_mixtures": 8, "train.batch_size": 2}


def equal(one, other):
    return all(torch.equal(one[name], other[name]) for name in other)


def shipped(method, scale):
    return paths.named_checkpoint("shipped", method, None, scale)


def test_a_training_that_does_harm_keeps_the_starting_weights_and_says_so(command):
    flags = [f"--set={name}={value}" for name, value in (RUINOUS | FEW).items()]
    line = "train --method conv-tasnet --scale mini --init-from shipped --steps 3"
    status, printed, log = command(line, *flags)
    parent, child = shipped("conv-tasnet", "mini"), Checkpoint.open(Path(printed.strip()))
    assert status == 0
    assert equal(load_file(child.path), load_file(parent.path))
    assert "`shipped` is conv-tasnet at the mini scale" in log
    before, after = re.search(r"(\S+) dB before, (\S+) dB after.*no step did", log).groups()
    assert before == after == f"{child.training.dev_curve[-1][1]:.2f}"
    assert child.training.dev_curve[-2][1] < float(before) - 1


def test_the_best_step_is_kept_through_a_stop_and_a_change_of_stage(monkeypatch):
    """The first step restores good weights to a spoiled start, and the later ones ruin them."""
    good, step, stops = shipped("conv-tasnet", "mini").load(), Stepper.step, [KeyboardInterrupt]
    start = api.train(**MINI, steps=1, settings=RUINOUS | FEW | {"train.fine_tune": False})
    first = Checkpoint.open(start).training.steps

    def scripted(self, *arguments):
        if self.state.progress.step == first + 3 and stops:
            raise stops.pop()
        outcome = step(self, *arguments)
        is_good = self.state.progress.step == first + 1
        self.state.ema.load_state_dict((good if is_good else self.state.model).state_dict())
        return outcome

    monkeypatch.setattr(Stepper, "step", scripted)
    settings = {"train.schedule": "constant", "train.decay_fraction": 0.5}
    flags = {"init_from": start, "steps": 4, "settings": settings | {"train.checkpoint_seconds": 0}}
    with pytest.raises(KeyboardInterrupt):
        api.train("conv-tasnet", **flags)
    child = Checkpoint.open(api.train("conv-tasnet", **flags))
    assert equal(child.load().state_dict(), good.state_dict())
    assert [step - first for step, _ in child.training.dev_curve[-6:]] == [0, 1, 2, 3, 4, 1]


def test_defaults_only_lower_a_setting_and_the_users_win():
    parent = shipped("floss-fast", "cpu")
    own, tuned = parent.recipe, parent.recipe_of_a_child(None, None, {})
    assert tuned.train.learning_rate < own.train.learning_rate
    assert tuned.train.validate_every == own.train.validate_every

    chosen = {"train.learning_rate": 0.01, "train.ema_decay": 0.9999, "data.speed_change": 0.2}
    assert chosen.items() <= parent.recipe_of_a_child(None, None, chosen).flat().items()
    for overrides in ({"train.fine_tune": False}, {"train.warm_start_fraction": 0.5}):
        plain = parent.recipe_of_a_child(None, None, overrides)
        assert (plain.train.learning_rate, plain.data.speed_change, plain.train.fine_tune) == (
            own.train.learning_rate,
            own.data.speed_change,
            False,
        )


def test_a_child_leaves_behind_what_suited_its_parents_machine_and_many_speakers():
    parent = shipped("floss-fast", "wild")
    own, tuned = parent.recipe, parent.recipe_of_a_child(None, None, {})
    assert (own.train.data_workers, own.train.compile, own.data.remixes) == (11, "on", 4)
    assert (tuned.train.data_workers, tuned.train.compile, tuned.data.remixes) == (0, "auto", 1)


def test_the_example_for_wild_is_the_recipe_of_the_shipped_weights():
    overrides = read_overrides(Path(__file__).parents[2] / "examples/wild.toml")
    recipe = shipped("floss-fast", "long").recipe_of_a_child(None, "wild", overrides)
    assert recipe.training_settings() == shipped("floss-fast", "wild").recipe.training_settings()


def test_the_hours_of_a_lineage_are_not_all_put_down_to_its_last_gpu():
    training = shipped("floss-fast", "wild").training
    assert training.effort[1] == "hours (the last on NVIDIA H100 80GB HBM3)"


def test_shipped_points_to_the_weights_that_separate_uses(caplog):
    with caplog.at_level("INFO", "benchmarks"):
        shipped("floss-fast", None)
    scale = re.search(r"--scale (\w+)", caplog.text)[1]
    assert shipped("floss-fast", scale).path == Separator(device="cpu").system.checkpoint.path


def test_a_subclass_of_floss_fast_fine_tunes_its_best_weights_on_stored_mixtures(
    monkeypatch, voice
):
    class Absolute(methods.FlossFast):
        def sample_loss(self, velocity, target):
            return (velocity - target).abs().mean((1, 2))

    monkeypatch.setattr(registry, "_registered", {"absolute": Absolute})
    for seed, split in enumerate(["train", "dev"]):
        one, other = voice(seed, 0.5), voice(seed + 2, 0.5)
        for folder, samples in {"mix": one + other, "s1": one, "s2": other}.items():
            write_audio(Path("set", split, folder, "a.wav"), samples, 16000)
    path = api.train(
        "absolute", scale="long", init_from="shipped", data="set", steps=2, settings=SHORT
    )
    assert Checkpoint.open(path).training.steps == shipped("floss-fast", "long").training.steps + 2


def test_a_studys_row_is_the_training_that_the_command_makes(command, smoke_checkpoint):
    Path("mine.toml").write_text(f"""
        metrics = ["si_sdri"]
        settings = {{ "train.steps" = 2 }}
        rows = [
            {{ label = "before", method = "floss", nfe = 1, checkpoint = '{smoke_checkpoint}' }},
            {{ label = "after", method = "floss", nfe = 1, init_from = '{smoke_checkpoint}' }},
        ]
    """)
    assert "Difference from before" in api.reproduce(study="mine.toml", jobs=1)[0]
    assert "2 of 2 rows are up to date" in command("reproduce --study mine.toml")[2]
    log = command("train --method floss --steps 2 --init-from", smoke_checkpoint)[2]
    assert "already trained" in log


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ('method = "floss", checkpoint = "shipped"', "not both"),
        ('run = "x"', "takes no init_from"),
        ('method = "mixture"', "no checkpoint of mixture is shipped"),
    ],
)
def test_a_row_that_cannot_be_fine_tuned_is_refused(keys, message):
    Path("mine.toml").write_text(f'rows = [{{ label = "a", init_from = "shipped", {keys} }}]')
    with pytest.raises(InputError, match=message):
        api.reproduce(study="mine.toml")


def test_the_manuals_figures_are_those_of_the_stored_runs():
    root = Path(__file__).parents[2]
    runs = [*find_runs(root / "results/arctic-cpu"), *find_runs(root / "results/arctic-long")]
    before, after, long = (f"{run.scores['si_sdri'].mean():.1f}" for run in runs)
    start, end = (run.record.system.training.cpu_seconds for run in runs[:2])
    manual = (root / "docs/training.md").read_text(encoding="utf-8")
    for text in (f"from {before} to {after} dB", f"[{long} dB]", f"{(end - start) / 60:.1f} min"):
        assert text in manual
