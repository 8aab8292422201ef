import pytest
import torch
from pydantic import ValidationError

from benchmarks.systems.recipe import resolve
from methods.diffusion.diffsep import DiffSep, DiffSepSettings
from methods.diffusion.edsep import EDSep, EDSepSettings
from methods.diffusion.sde import apply
from methods.errors import InputError
from methods.permutations import si_sdr
from methods.randomness import Randomness

both_methods = pytest.mark.parametrize("kind", [DiffSep, EDSep])
both_outputs = pytest.mark.parametrize("output", ["spectrum", "masks"])
all_samplers = pytest.mark.parametrize(
    ("kind", "options"),
    [(DiffSep, {}), (DiffSep, {"sampler": "predictor-corrector"}), (EDSep, {})],
)


def build(kind, scale="smoke", num_sources=2, **options):
    torch.manual_seed(0)
    preset = kind.scales[scale].items()
    settings = {key.removeprefix("model."): value for key, value in preset if "model." in key}
    return kind(kind.settings_type(**settings | options), 16000, num_sources)


def randomize(method):
    """Fresh residual branches are almost zero, and would hide a fault inside them."""
    for parameter in method.parameters():
        parameter.data += 0.03 * torch.randn_like(parameter)
    return method


def example(batch=2, num_sources=2, length=1000):
    sources = 0.05 * Randomness(range(100, 100 + batch)).normal(num_sources, length) + 0.01
    return sources.sum(1), sources


def install_oracle(method, sources):
    """Replace the network by the one that knows `sources`, written from the definitions."""
    mixture = sources.sum(1, keepdim=True)
    offset = mixture.mean(-1, keepdim=True) / sources.shape[1]
    sources = (sources - offset) / mixture.std(-1, keepdim=True, correction=0)
    sde = method.sde

    def score(x, t, mixture):
        return apply(1 / sde.variance(t), apply(sde.decay(t), sources) - x)

    def residual(scaled, t, mixture):
        d2, noise = sde.decay(t) ** 2 / sources.shape[1], sde.variance(t)
        skipped = apply(d2 / (d2 + noise).sqrt(), scaled)
        return apply(((d2 + noise) / (d2 * noise)).sqrt(), apply(sde.decay(t), sources) - skipped)

    method.network.forward = score if isinstance(method, DiffSep) else residual


@both_methods
def test_paper_scale_has_the_papers_size_and_runs_on_the_meta_device(kind):
    with torch.device("meta"):
        method = build(kind, "paper")
    assert method.settings == kind.settings_type()
    assert sum(each.numel() for each in method.parameters()) == pytest.approx(47e6, rel=0.03)
    sources, random = torch.empty(1, 2, 120_000, device="meta"), Randomness([0], "meta")
    assert method.loss(sources.sum(1), sources, random).shape == (1,)
    assert method.separate(sources.sum(1), 2, random).shape == sources.shape


@all_samplers
@pytest.mark.parametrize("num_sources", [2, 3])
def test_an_oracle_network_gives_the_sources(kind, options, num_sources):
    method = build(kind, num_sources=num_sources, output="spectrum", **options)
    mixture, sources = example(num_sources=num_sources)
    install_oracle(method, sources)
    if options:  # Its last step is not exact, and some noise remains.
        estimates = method.separate(mixture, 60, Randomness([0, 1]))
        assert si_sdr(estimates, sources).min() > 30
    else:
        estimates = method.separate(mixture, kind.default_nfe, Randomness([0, 1]))
        torch.testing.assert_close(estimates, sources)


@all_samplers
def test_network_is_called_exactly_nfe_times(kind, options):
    method, calls = build(kind, **options), []
    method.network.register_forward_pre_hook(lambda module, inputs: calls.append(inputs[1]))
    for nfe in (2, 4, 50) if kind is EDSep else (1, 2, 5, 25):
        calls.clear()
        with torch.no_grad():
            assert method.separate(example(length=50)[0], nfe, Randomness([0, 1])).isfinite().all()
        assert len(calls) == nfe
        assert torch.cat(calls).min() > 0.0299


@pytest.mark.parametrize(
    ("kind", "nfe", "hint"), [(DiffSep, 0, "1 or more"), (EDSep, 0, "2, 4"), (EDSep, 25, "2, 4")]
)
def test_an_impossible_nfe_is_refused(kind, nfe, hint):
    with pytest.raises(InputError, match=hint):
        build(kind).separate(example()[0], nfe, Randomness([0, 1]))


@both_methods
def test_the_warm_start_scores_the_first_estimate_of_the_sources(kind):
    method = kind(build(kind, output="spectrum").settings.for_warm_start(), 16000, 2)
    mixture, sources = example(4)
    install_oracle(method, sources)
    assert method.loss(mixture, sources, Randomness(range(4))).max() < -60
    with pytest.raises(ValidationError, match="start_probability must be 1"):
        build(kind, loss="si_sdr")


def test_with_masks_the_two_methods_have_one_warm_start():
    gradients = []
    for kind in (DiffSep, EDSep):
        method = build(kind, "cpu", loss="si_sdr", start_probability=1)
        method.loss(*example(), Randomness(range(2))).sum().backward()
        gradients.append({name: each.grad for name, each in method.named_parameters()})
    torch.testing.assert_close(*gradients, rtol=0, atol=0)


@both_methods
@pytest.mark.parametrize("num_sources", [2, 3])
def test_at_the_start_the_oracle_has_no_loss_in_any_order(kind, num_sources):
    method = build(kind, num_sources=num_sources, output="spectrum", start_probability=1)
    mixture, sources = example(8, num_sources)
    install_oracle(method, sources)
    assert method.loss(mixture, sources, Randomness(range(8))).max() < 1e-8


@both_methods
def test_elsewhere_the_sources_are_shuffled_and_their_order_counts(kind):
    method = build(kind, output="spectrum", start_probability=0)
    mixture, sources = example(200, length=100)
    install_oracle(method, sources)
    loss = method.loss(mixture, sources, Randomness(range(200)))
    assert ((loss < 1e-8) | (loss > 0.05)).all()
    assert (loss < 1e-8).float().mean().item() == pytest.approx(0.5, abs=0.1)


def test_a_tenth_of_the_examples_start_from_the_mixture():
    method, inputs = build(DiffSep, output="spectrum"), []
    method.network.forward = lambda x, t, mixture: inputs.extend([x, t]) or 0 * x
    mixture, sources = example(1000, length=200)
    method.loss(mixture, sources, Randomness(range(1000)))
    x, t = inputs
    assert (t == 1).float().mean().item() == pytest.approx(0.1, abs=0.03)
    assert t[t < 1].quantile(torch.tensor([0, 0.5, 1])).tolist() == pytest.approx(
        [0.03, 0.515, 1], abs=0.03
    )
    leak = ((x[:, 0] - x[:, 1]) * (sources[:, 0] - sources[:, 1])).mean(-1).abs()
    assert leak[t == 1].mean() < leak[(t > 0.9) & (t < 1)].mean() / 3


@both_methods
def test_a_silent_network_has_unit_loss(kind):
    method = build(kind, output="spectrum", start_probability=0)
    method.network.forward = lambda x, t, mixture: 0 * x
    loss = method.loss(*example(8, length=20_000), Randomness(range(8)))
    assert loss.tolist() == pytest.approx([1] * 8, abs=0.03)


@both_methods
@both_outputs
def test_an_example_ignores_its_batch_and_its_level(kind, output):
    method = randomize(build(kind, output=output, start_probability=0.5))
    mixture, sources = example(3)
    with torch.no_grad():
        loss = method.loss(mixture, sources, Randomness([0, 1, 2]))
        estimates = method.separate(mixture, 2, Randomness([0, 1, 2]))
        loss_alone = method.loss(4 * mixture[2:], 4 * sources[2:], Randomness([2]))
        alone = method.separate(4 * mixture[2:], 2, Randomness([2])) / 4
    torch.testing.assert_close(loss_alone, loss[2:], rtol=1e-3, atol=0)
    assert (alone - estimates[2:]).norm() < 1e-3 * alone.norm()


@both_methods
@both_outputs
@pytest.mark.parametrize("length", [3, 700])
def test_silence_gives_finite_float32_under_autocast(kind, output, length):
    method = randomize(build(kind, output=output))
    sources = torch.zeros(2, 2, length)
    with torch.autocast("cpu", torch.bfloat16):
        loss = method.loss(sources.sum(1), sources, Randomness([0, 1]))
        estimates = method.separate(sources.sum(1), 2, Randomness([0, 1]))
    loss.mean().backward()
    assert loss.dtype == estimates.dtype == torch.float32
    assert estimates.shape == sources.shape
    assert estimates.abs().max() < 1e-2
    assert all(each.grad.isfinite().all() for each in method.parameters())


@both_methods
@both_outputs
def test_training_lowers_the_loss(kind, output):
    method = build(kind, output=output, start_probability=1)
    sources = torch.sin(torch.tensor([[[0.05], [0.9]]]) * torch.arange(1000))
    optimizer, losses = torch.optim.Adam(method.parameters(), 1e-2), []
    for _ in range(25):
        optimizer.zero_grad()
        losses.append(method.loss(sources.sum(1), sources, Randomness([0])).mean())
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < 0.8 * losses[0]


def test_departures_name_every_change():
    assert DiffSepSettings().departures() == []
    assert ["reconstruction" in note for note in EDSepSettings().departures()] == [True]
    assert "predictor-corrector" in DiffSepSettings(sampler="predictor-corrector").departures()[0]
    notes = " ".join(build(DiffSep, "cpu").settings.departures())
    for key in DiffSep.scales["cpu"]:
        if key.startswith("model."):
            assert key.removeprefix("model.") in notes


@pytest.mark.parametrize(
    "options", [{"sigma_max": 0.05}, {"hop": 256}, {"attention_levels": (7,)}, {"min_time": 0}]
)
def test_impossible_settings_are_refused_by_name(options):
    with pytest.raises(ValidationError, match=next(iter(options))):
        DiffSepSettings(**options)


@pytest.mark.parametrize("name", ["diffsep", "edsep"])
def test_a_projection_makes_the_published_output_add_up_to_the_mixture(name):
    mixture = torch.randn(1, 1000, generator=torch.Generator().manual_seed(0)) + 0.5
    for project in (False, True):
        method = resolve(name, None, "mini", {"model.project": project}).build()
        estimates = method.separate(mixture, 2, Randomness([0]))
        assert torch.allclose(estimates.sum(1), mixture, atol=1e-3) == project
