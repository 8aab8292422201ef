"""Training on a real CUDA device. Without one, all of this is skipped."""

import pytest
import torch
from torch.nn import functional as F
from torch.nn.utils import parameters_to_vector

from benchmarks.performance.agreement import LIMITS, agreements
from benchmarks.performance.measure import noise_batch
from benchmarks.runtime.devices import DeviceAndPrecision
from benchmarks.systems.recipe import resolve
from benchmarks.training.step import Stepper
from methods import get_method, method_names

pytestmark = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a CUDA device")

TRAINABLE = [name for name in method_names() if get_method(name).trainable]


def trained(name, cuda_graph):
    """The losses of steps with changing examples and learning rates, and the weights' change."""
    settings = {"train.cuda_graph": cuda_graph, "train.compile": "off"}
    recipe = resolve(name, None, "smoke", settings)
    stepper = Stepper(recipe, DeviceAndPrecision.choose("cuda", "fp32"))
    start = parameters_to_vector(stepper.state.model.parameters()).detach()
    losses = [stepper.step(noise_batch(recipe, step), 1e-4 * (1 + step))[0] for step in range(8)]
    assert bool(stepper.replay and stepper.replay.recorded) == cuda_graph
    end = parameters_to_vector(stepper.state.model.parameters()).detach()
    return {"loss": torch.stack(losses), "update": end - start}


@pytest.mark.parametrize("name", [name for name in TRAINABLE if get_method(name).replayable])
def test_a_cuda_graph_is_captured_and_takes_the_steps_of_plain_calls(name):
    graphed, plain = trained(name, cuda_graph=True), trained(name, cuda_graph=False)
    for what, expected in plain.items():
        assert (graphed[what] - expected).norm() < LIMITS["fp32"][what] * expected.norm(), what


@pytest.mark.parametrize("name", TRAINABLE)
def test_cuda_agrees_with_the_cpu_through_a_skipped_step_and_a_resumption(name):
    assert agreements(name, torch.device("cuda"))  # it raises beyond its limits


@pytest.mark.parametrize("tokens", [12, 72, 192])
def test_attention_has_finite_gradients_where_all_logits_are_far_below_zero(tokens):
    device = DeviceAndPrecision.choose("cuda", "bf16").device
    parts = torch.randn(3, 8, 2, tokens, 32, generator=torch.Generator().manual_seed(0))
    parts[0, ..., 0], parts[1, ..., 0] = 40, -40
    parts = parts.to(device, torch.bfloat16).requires_grad_()
    F.scaled_dot_product_attention(*parts).square().sum().backward()
    assert parts.grad.isfinite().all()
