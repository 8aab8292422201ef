import subprocess
import sys
from pathlib import Path

import pytest
import torch

import methods
from benchmarks.systems.recipe import resolve
from methods import negative_si_sdr_pit
from methods.baselines.asteroid_import import import_asteroid
from methods.baselines.fast_tcn import TcnBlock


def parameters(name, scale):
    with torch.device("meta"):
        return sum(p.numel() for p in resolve(name, scale=scale).build().parameters())


@pytest.mark.parametrize(
    ("name", "count"), [("conv-tasnet", 4_986_949), ("mb-locoformer", 38_645_912)]
)
def test_paper_scale_sizes(name, count):
    assert parameters(name, "paper") == count


@pytest.mark.parametrize("name", ["floss", "conv-tasnet", "mb-locoformer", "diffsep", "edsep"])
def test_cpu_scale_sizes_are_alike(name):
    assert 450_000 < parameters(name, "cpu") < 1_000_000


@pytest.mark.parametrize("dilation", [1, 4, 32])
def test_our_tcn_block_is_asteroids(dilation):
    torch.manual_seed(0)
    convolutional = import_asteroid("masknn.convolutional")
    theirs = convolutional.Conv1DBlock(6, 10, 5, 3, padding=dilation, dilation=dilation).double()
    for weight in theirs.parameters():
        weight.data.normal_()
    ours, features = TcnBlock(theirs), torch.randn(2, 6, 20, dtype=torch.float64)
    assert ours.state_dict().keys() == theirs.state_dict().keys()
    torch.testing.assert_close(ours(features), theirs(features))


@pytest.mark.parametrize("name", ["oracle-irm", "oracle-ibm"])
def test_oracles_part_distant_tones_and_keep_the_sum(name, build):
    sources = torch.sin(torch.arange(8000) * torch.tensor([0.2, 1.0, 2.0])[:, None])[None]
    estimates = build(name, 3).separate_knowing(sources.sum(1), sources)
    assert -negative_si_sdr_pit(estimates, sources) > 25
    torch.testing.assert_close(estimates.sum(1), sources.sum(1))


def test_no_method_imports_the_harness():
    check = (
        "import sys, methods; [methods.get_method(name) for name in methods.method_names()]; "
        "sys.exit('benchmarks' in sys.modules)"
    )
    root = Path(methods.__file__).parents[1]
    assert subprocess.run([sys.executable, "-c", check], cwd=root).returncode == 0
