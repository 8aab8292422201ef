import subprocess
import sys
from copy import deepcopy
from pathlib import Path

import pytest
import torch

import methods
from benchmarks.systems.recipe import resolve
from methods import negative_si_sdr_pit
from methods.baselines.asteroid_import import import_asteroid
from methods.baselines.fast_tcn import TcnBlock, masks_of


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


def test_our_tcn_is_asteroids():
    torch.manual_seed(0)
    sizes = {"n_blocks": 6, "n_repeats": 1, "bn_chan": 6, "hid_chan": 10, "skip_chan": 5}
    theirs = import_asteroid("masknn").TDConvNet(7, 3, mask_act="sigmoid", **sizes).double()
    for weight in theirs.parameters():
        weight.data.normal_(std=0.5)
    ours, features = deepcopy(theirs), torch.randn(2, 7, 20, dtype=torch.float64)
    ours.TCN = torch.nn.ModuleList(map(TcnBlock, ours.TCN))
    assert ours.state_dict().keys() == theirs.state_dict().keys()
    torch.testing.assert_close(masks_of(ours, features), theirs(features))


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
