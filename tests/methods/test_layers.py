from collections import Counter

import pytest
import torch
from torch.nn import functional as F

from methods.layers import planes
from methods.layers.attention import attend, attend_in_place, rotate
from methods.layers.bands import BandSplit, BandUnsplit, compressed_features, mel_bands
from methods.layers.convolution import ConvSwiGlu
from methods.layers.norms import GlobalNorm, rms_group_norm
from methods.layers.spectral import Stft, power
from methods.permutations import negative_si_sdr_pit


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def test_compression_has_its_known_values():
    value = torch.tensor([3 + 4j])
    assert power(value, 0.33).item() == pytest.approx(1.0205 + 1.3607j, abs=1e-4)
    features = compressed_features(planes.to_planes(value), 0.33, magnitude_weight=1)
    assert features.flatten().tolist() == pytest.approx([1.0205, 1.3607, 5**0.33], abs=1e-4)
    small = torch.tensor([1e-2, 1e-3, 1e-4], dtype=torch.complex128)
    kept = (power(power(small, 0.33), 1 / 0.33) / small).real
    assert kept.tolist() == pytest.approx([0.9999, 0.990, 0.49], abs=0.005)


def test_arithmetic_on_planes_is_complex_arithmetic():
    one, other = torch.randn(2, 3, 5, dtype=torch.complex64)
    first, second = planes.to_planes(one), planes.to_planes(other)
    torch.testing.assert_close(planes.to_complex(planes.product(first, second)), one * other)
    torch.testing.assert_close(planes.to_complex(planes.power(first, 0.33)), power(one, 0.33))


@pytest.mark.parametrize("window", ["hamming", "hann", "sqrt_hann"])
@pytest.mark.parametrize(("frame", "hop"), [(480, 240), (510, 128), (33, 7)])
@pytest.mark.parametrize("length", [1, 239, 240, 1001])
def test_the_stft_inverts_at_any_length(window, frame, hop, length):
    stft, signal = Stft(frame, hop, window), torch.randn(2, 3, length)
    torch.testing.assert_close(stft.inverse(stft(signal), length), signal)


def test_the_stft_is_torchs_with_a_unit_norm_window():
    signal, window = torch.randn(120_000), torch.hamming_window(480)
    expected = torch.stft(
        signal, 480, 240, window=window / window.norm(), pad_mode="constant", return_complex=True
    )
    assert expected.shape == (241, 501)
    torch.testing.assert_close(Stft(480, 240)(signal), expected.T)


def test_the_papers_bands_have_their_known_bins():
    bands = mel_bands(24000, 480, 80)
    edges = [(band[0], band[-1]) for band in bands]
    assert edges[:8] == [(0, 1), (1, 2), (2, 3), (3, 4), (4, 5), (5, 5), (6, 6), (6, 7)]
    assert edges[-1] == (221, 240)
    assert Counter(Counter(i for band in bands for i in band).values()) == {1: 12, 2: 229}
    assert Counter(map(len, bands))[1] == 6


@pytest.mark.parametrize("overlap", [True, False])
@pytest.mark.parametrize(
    "design", [(24000, 240, 80), (24000, 480, 128), (16000, 320, 80), (8000, 160, 80)]
)
def test_no_band_is_empty_and_no_bin_left_out(design, overlap):
    bands = mel_bands(*design, overlap)
    assert all(bands)
    assert {i for band in bands for i in band} == set(range(design[1] // 2 + 1))


def test_unsplit_takes_the_mean_of_the_bands_that_hold_a_bin():
    bands = mel_bands(8000, 16, 4)
    assert bands == [range(2), range(1, 4), range(2, 5), range(4, 9)]
    unsplit = BandUnsplit(bands, width=3, outputs=1)
    for number, linear in enumerate(unsplit.maps, 1):
        torch.nn.init.constant_(linear.bias, number)
    real, _ = unsplit(torch.zeros(4, 1, 3))[0, 0]
    assert real.tolist() == [1, 1.5, 2.5, 2.5, 3.5, 4, 4, 4, 4]


def test_split_then_unsplit_with_identity_maps_changes_nothing():
    bands = mel_bands(8000, 16, 4)
    split, unsplit = BandSplit(bands, 10, 1.0, 0.0), BandUnsplit(bands, 10, 1)
    with torch.no_grad():
        for band, down, up in zip(bands, split.maps, unsplit.maps, strict=True):
            identity = torch.eye(2 * len(band), 10)
            down.weight.copy_(identity.T)
            up.weight.copy_(identity.view(2, -1, 10).transpose(0, 1).flatten(0, 1))
            down.bias.zero_()
            up.bias.zero_()
    spectrum = torch.randn(7, 2, 9)
    torch.testing.assert_close(unsplit(split(spectrum))[:, 0], spectrum)


@pytest.mark.parametrize(("kernel", "axis"), [((4, 1), -2), ((1, 4), -3)])
def test_conv_swiglu_is_a_convolution_then_a_transposed_one(kernel, axis):
    layer, features = ConvSwiGlu(6, 10, kernel), torch.randn(1, 5, 9, 6)
    assert sum(p.numel() for p in layer.parameters()) == 3 * 4 * 6 * 10 + 2 * 10 + 6

    rows = features.movedim(axis, -1)[0]
    value, gate = (
        F.conv1d(rows, conv.weight.view(10, 4, 6).mT, conv.bias, padding=3)
        for conv in (layer.value, layer.gate)
    )
    reversed_kernel = layer.contract.weight.view(6, 4, 10).permute(2, 0, 1).flip(-1)
    full = F.conv_transpose1d(value * F.silu(gate), reversed_kernel, layer.contract.bias)
    torch.testing.assert_close(layer(features), full[None, ..., 3:-3].movedim(-1, axis))


def test_rotary_scores_depend_on_distance_alone():
    query, key = (rotate(torch.randn(8).expand(6, 1, 8), -3)[:, 0] for _ in range(2))
    scores = query @ key.T
    torch.testing.assert_close(scores[1:, 1:], scores[:-1, :-1])
    assert scores[0].std() > 0.1


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-5), (torch.bfloat16, 0.03)])
def test_attention_over_two_axes_is_the_textbook_formula(dtype, tolerance):
    query, key, value = torch.randn(3, 2, 3, 4, 5, 2, 8).to(dtype)
    scores = torch.einsum("bsnthd,buvthd->bsnthuv", query.float(), key.float()) / 8**0.5
    weights = scores.flatten(-2).softmax(-1).view_as(scores)
    expected = torch.einsum("bsnthuv,buvthd->bsnthd", weights, value.float())
    found = attend(query, key, value, (-5, -4)).float()
    torch.testing.assert_close(found, expected, rtol=0, atol=tolerance)


@pytest.mark.parametrize("axis", [-5, -4])
def test_attention_in_place_is_attention(axis):
    parts = torch.randn(3, 2, 3, 4, 5, 2, 8)
    torch.testing.assert_close(attend_in_place(*parts, axis), attend(*parts, (axis,)))


def test_the_norms_normalise_what_they_should():
    features = torch.randn(2, 3, 4, 8) * torch.arange(1, 9) + 2
    groups = rms_group_norm(features, 2).view(-1, 4)
    torch.testing.assert_close(groups.square().mean(-1), torch.ones(48), rtol=0, atol=1e-3)
    deviation, mean = torch.std_mean(GlobalNorm(8)(features), (1, 2, 3), correction=0)
    assert [*deviation.tolist(), *mean.tolist()] == pytest.approx([1, 1, 0, 0], abs=1e-5)


def test_the_si_sdr_loss_ignores_order_scale_and_offset():
    phases = torch.arange(1000) * 2 * torch.pi / 1000
    sources = torch.sin(torch.tensor([3, 5, 7])[:, None] * phases)[None]
    estimates = 4 * (sources + 0.1 * torch.sin(11 * phases))[:, [2, 0, 1]] + 1
    assert negative_si_sdr_pit(estimates, sources).item() == pytest.approx(-20, abs=1e-3)
