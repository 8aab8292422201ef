import pytest
import torch

from benchmarks.cost import separation_flops
from benchmarks.systems.recipe import resolve
from methods import InputError, Randomness
from methods.layers.planes import to_planes
from methods.layers.projection import p_perp


@pytest.mark.parametrize("order", [[1, 2, 0], [0, 2, 1]])
def test_permuting_the_streams_permutes_the_velocity(order, build, voices):
    method = build("floss-fast", 3, overlap_error=1.0).double()
    state, time = voices(2, 3).double(), torch.tensor([0.0, 0.6]).double()
    v = method.velocity(state.mean(1))
    velocity = v(time, state)
    assert (velocity - velocity[:, order]).std() > 0.01
    torch.testing.assert_close(v(time, state[:, order]), velocity[:, order])


@pytest.mark.parametrize("count", [2, 3])
def test_the_trunk_runs_once_whatever_the_nfe_and_the_sum_holds(count, build, voices):
    method = build("floss-fast", count, samples=2)
    sources, calls = voices(2, count), []
    method.trunk.register_forward_hook(lambda *_: calls.append("trunk"))
    method.network.register_forward_hook(lambda *_: calls.append("head"))
    estimates = method.separate(sources.sum(1), 6, Randomness([0, 1]))
    assert calls == ["trunk", *["head"] * 6]
    torch.testing.assert_close(estimates.sum(1), sources.sum(1), rtol=0, atol=1e-5)

    calls.clear()
    method(sources.sum(1), sources, Randomness([0, 1]))
    assert calls.count("trunk") == 1


@pytest.mark.parametrize("is_new", [True, False])
def test_with_a_head_that_is_new_or_not_trained_one_step_gives_the_candidates(
    is_new, build, voices
):
    new, mixture = resolve("floss-fast", scale="smoke").build(), voices().sum(1)
    method = new if is_new else build("floss-fast", flow_weight=0.0)
    encoding = method.trunk(mixture / 2)
    estimates = p_perp(method.separate(mixture, 1, Randomness([0, 1])))
    torch.testing.assert_close(estimates.abs(), (encoding.candidates * encoding.level).abs())


@pytest.mark.parametrize("noise", ["envelope", "active_power"])
def test_the_expected_error_is_a_wiener_filters_over_the_noise_that_is_drawn(noise, build):
    """With no mask each of two candidates is s̄, so a bin's error is half the power of s̄ there."""
    method = build("floss-fast", candidate_error=1e-6, overlap_error=3.0, noise=noise)
    mean = 0.05 * torch.randn(1, 32_000, generator=torch.Generator().manual_seed(0))
    encoding = method.trunk(mean)
    encoding = encoding._replace(masked=torch.zeros_like(encoding.masked))
    errors = method.network.expected_errors(encoding, method._noise_scale(mean))
    drawn = p_perp(method.draw_start(mean, Randomness([0])))
    assert errors.mean().item() == pytest.approx(3 * float(mean.var() / 2 / drawn.var()), rel=0.03)


def test_with_an_error_by_bin_sampling_leaves_no_noise_where_the_mixture_has_no_sound(build):
    tone = (
        0.1 * torch.sin(2 * torch.pi * 500 * torch.arange(8000) / 16000) * torch.hann_window(8000)
    )

    def treble_db(**errors):
        method = build("floss-fast", flow_weight=0.0, **errors)
        power = torch.fft.rfft(method.separate(tone[None], 25, Randomness([0]))).abs().square()
        return 10 * torch.log10(power[..., 1000:].sum() / power.sum())

    assert treble_db(candidate_error=1e-6, overlap_error=1.0) < -60 < -20 < treble_db()


def test_the_warm_start_leaves_the_head_alone(build, voices):
    method, sources = build("floss-fast", flow_weight=0.0), voices()
    method(sources.sum(1), sources, Randomness([0, 1])).sum().backward()
    assert all(weight.grad is None for weight in method.network.parameters())


def test_the_trunk_reads_no_absolute_phase(build, voices):
    trunk = build("floss-fast").trunk
    spectrum = trunk.stft(voices().mean(1))
    plain, turned = (trunk.encoder(to_planes(spectrum * turn))[:2] for turn in (1, 0.6 + 0.8j))
    torch.testing.assert_close(plain, turned, rtol=0, atol=1e-3)


def test_25_steps_cost_under_a_third_of_the_flops_of_floss():
    fast, plain = (separation_flops(resolve(name), 25, 1.0) for name in ("floss-fast", "floss"))
    assert 0 < fast < plain / 3


@pytest.mark.parametrize(
    ("edges", "cause"), [((900, 400), "must rise"), ((9000,), "needs an edge below 8000 Hz")]
)
def test_edges_that_give_an_empty_band_or_only_one_are_refused(edges, cause, build):
    with pytest.raises(InputError, match=cause):
        build("floss-fast", band_edges=edges)


def test_a_width_that_the_heads_do_not_divide_is_refused(build):
    with pytest.raises(InputError, match="multiple of twice the heads"):
        build("floss-fast", heads=3)


@pytest.mark.parametrize("count", [2, 3])
def test_a_new_source_for_noise_starts_silent_and_leaves_the_voices_alone(count, build, voices):
    old, new = (build("floss-fast", count, noise_source=each) for each in (False, True))
    new.load_state_dict(new.adapted(old.state_dict(), old.settings, new.settings))
    mixture = voices(2, count).sum(1)

    def sources(method):
        encoding = method.trunk(mixture / method.streams)
        return mixture[:, None] / method.streams + encoding.candidates * encoding.level

    expected = torch.cat([sources(old), torch.zeros_like(mixture[:, None])], 1)
    torch.testing.assert_close(sources(new), expected, rtol=0, atol=1e-5)
