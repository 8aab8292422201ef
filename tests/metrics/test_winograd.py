import numpy as np
import pytest
import torch
from torch.nn import functional as F

from benchmarks.metrics.winograd import ConvolutionStack


@pytest.mark.parametrize("shape", [(1, 1), (4, 8), (10, 161), (23, 7)])
def test_the_stack_equals_plain_convolutions(shape):
    torch.manual_seed(0)
    layers = [(torch.randn(o, i, 3, 3) / i, torch.randn(o)) for i, o in [(1, 8), (8, 5), (5, 6)]]
    plane = torch.randn(shape)
    expected = plane[None]
    for weight, bias in layers:
        expected = F.conv2d(expected, weight, bias, padding=1).relu()
    stack = ConvolutionStack([(weight.numpy(), bias.numpy()) for weight, bias in layers])
    np.testing.assert_allclose(stack(plane.numpy()), expected.permute(1, 2, 0), atol=1e-4)
