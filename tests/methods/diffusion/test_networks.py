import pytest
import torch
from torch.nn import functional as F

from methods.diffusion.ncsnpp import NCSNpp, TimeEmbedding, downsample, upsample
from methods.diffusion.sde import MixingSde, apply
from methods.diffusion.settings import DiffusionSettings
from methods.diffusion.waveform_networks import MaskNetwork, SpectrumNetwork, compress, expand

SMALL = {"width": 8, "multipliers": (1, 1, 2), "attention_levels": ()}


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_compression_has_its_known_value_and_an_inverse():
    value = torch.tensor(3 + 4j)
    assert compress(value).item() == pytest.approx(0.2012 + 0.2683j, abs=1e-4)
    torch.testing.assert_close(expand(compress(value)), value)


@pytest.mark.parametrize(
    ("resample", "expected"),
    [(downsample, [1.5, 2.875]), (upsample, [0.75, 1.25, 1.75, 2.25, 2.75, 3.25, 3.75, 3])],
)
def test_resampling_filters_both_axes_of_each_channel(resample, expected):
    ramp, expected = torch.tensor([1.0, 2, 3, 4]), torch.tensor(expected)
    gains = torch.tensor([1.0, -2])[None, :, None, None]
    torch.testing.assert_close(resample(gains * ramp.outer(ramp)), gains * expected.outer(expected))


@pytest.mark.parametrize(
    ("width", "multipliers", "blocks", "attention_levels", "count"),
    [
        (128, (1, 1, 2, 2, 2, 2, 2), 2, (4,), 65_623_366),
        (128, (1, 1, 2, 2, 2, 2, 2), 1, (4,), 46_819_654),
        (16, (1, 1, 2, 2, 2), 1, (), 481_370),
    ],
)
def test_size_equals_that_of_the_published_network(
    width, multipliers, blocks, attention_levels, count
):
    settings = DiffusionSettings(
        width=width, multipliers=multipliers, blocks=blocks, attention_levels=attention_levels
    )
    with torch.device("meta"):
        network = NCSNpp(settings, 6, 4, divide_by_time=True)
    assert sum(tensor.numel() for tensor in network.state_dict().values()) == count


def test_time_frequencies_are_frozen_and_survive_float16():
    saved, loaded = TimeEmbedding(16, 16.0), TimeEmbedding(16, 16.0)
    loaded.load_state_dict({name: value.half() for name, value in saved.state_dict().items()})
    assert torch.equal(loaded.frequencies, saved.frequencies)
    assert "frequencies" not in dict(saved.named_parameters())


@pytest.mark.parametrize("patch_bins", [1, 3, 8])
@pytest.mark.parametrize("length", [1, 1000])
def test_wrapper_returns_what_the_unet_passes_through(patch_bins, length):
    settings = DiffusionSettings(**SMALL, patch_bins=patch_bins)
    network = SpectrumNetwork(settings, 2, divide_by_time=False)

    def keep_sources(image, t):
        return image.unflatten(1, (2, 3, -1))[:, :, :2].flatten(1, 3)

    network.unet.forward = keep_sources
    x = torch.randn(2, 2, length)
    torch.testing.assert_close(network(x, torch.ones(2), x.sum(1)), x, rtol=0, atol=1e-3)


def test_division_by_time_precedes_the_last_layer():
    network = SpectrumNetwork(DiffusionSettings(**SMALL), 2, divide_by_time=True).unet
    torch.nn.init.normal_(network.up[-1].tap[-1].weight, std=0.1)
    image, t = torch.randn(1, 6, 8, 8), torch.tensor([0.25])
    bias = network.output.bias[:, None, None]
    divided = network(image, t) - bias
    network.divide_by_time = False
    torch.testing.assert_close(divided, 4 * (network(image, t) - bias))


@pytest.mark.parametrize("sure", [True, False])
@pytest.mark.parametrize("order", [[0, 1, 2], [1, 2, 0]])
def test_mask_network_weighs_the_matching_belief_against_the_state(sure, order):
    sde, t = MixingSde(2, 0.05, 0.5), torch.tensor([0.5])
    network = MaskNetwork(DiffusionSettings(**SMALL), 3, sde)
    shares = torch.tensor([0.7, 0.3, 0])
    planes = torch.cat(
        [shares[order] - 1 / 3, torch.zeros(3), torch.full((3,), -50 if sure else 50)]
    )
    network.unet.forward = lambda image, t: planes[:, None, None].expand(1, 9, *image.shape[2:])
    mixture = torch.randn(1, 1000)
    mean = apply(sde.decay(t), shares[:, None] * mixture[:, None])
    x = mean + 0.1 * torch.randn_like(mean)
    expected = mean if sure else x + (mixture - x.sum(1))[:, None] / 3
    torch.testing.assert_close(network(x, t, mixture), expected, rtol=0, atol=1e-4)


def test_resampling_and_its_gradient_equal_strided_convolutions():
    x = torch.randn(2, 3, 6, 8).contiguous(memory_format=torch.channels_last).requires_grad_()
    taps = torch.tensor([1.0, 3, 3, 1]) / 8
    kernel = taps.outer(taps).expand(3, 1, 4, 4)
    for fast, plain in [
        (downsample(x), F.conv2d(x, kernel, stride=2, padding=1, groups=3)),
        (upsample(x), F.conv_transpose2d(x, 4 * kernel, stride=2, padding=1, groups=3)),
    ]:
        torch.testing.assert_close(fast, plain)
        slope = torch.randn_like(plain)
        torch.testing.assert_close(*(torch.autograd.grad(y, x, slope) for y in (fast, plain)))


def test_bf16_follows_fp32_and_keeps_channels_last():
    network = NCSNpp(DiffusionSettings(**SMALL), 6, 4, divide_by_time=False)
    for parameter in network.parameters():
        parameter.data += 0.05 * torch.randn_like(parameter)
    image, t = torch.randn(2, 6, 16, 8), torch.tensor([0.2, 0.9])
    layouts = []
    for module in network.modules():
        if isinstance(module, torch.nn.Conv2d):
            module.register_forward_pre_hook(lambda _, inputs: layouts.append(inputs[0].stride(1)))

    def output_and_gradient(bf16):
        with torch.autocast("cpu", torch.bfloat16, bf16):
            output = network(image, t).float()
        gradients = torch.autograd.grad(output.square().mean(), list(network.parameters()))
        return output, torch.cat([gradient.flatten() for gradient in gradients])

    for fast, plain in zip(output_and_gradient(True), output_and_gradient(False), strict=True):
        assert (fast - plain).norm() < 0.05 * plain.norm()
    assert set(layouts) == {1}
