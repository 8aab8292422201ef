"""Solvers, samples, the hooks and the source for noise, for both methods that have FLOSS's flow."""

import math

import pytest
import torch

from benchmarks.systems.recipe import resolve
from methods import Floss, InputError, Randomness
from methods.floss import solvers

both = pytest.mark.parametrize("name", ["floss", "floss-fast"])


@pytest.mark.parametrize(("solver", "order"), [("euler", 1), ("midpoint", 2), ("heun", 2)])
def test_each_solver_converges_at_its_order(solver, order):
    def error(steps):
        def v(t, x):
            return x * t

        start, sizes = torch.ones(1).double(), [1 / steps] * steps
        *_, end = solvers.integrate(solvers.SOLVERS[solver].step, v, start, sizes)
        return abs(end.item() - math.exp(0.5))

    assert math.log2(error(64) / error(128)) == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize(
    ("settings", "usual", "times"),
    [
        ({"step_sizes": [0.6, 0.3, 0.1]}, 3, [0, 0.6, 0.9]),
        ({"step_sizes": [0.8, 0.2], "solver": "heun"}, 4, [0, 0.8, 0.8, 1]),
        ({"solver": "midpoint"}, 24, [0, 0.25, 0.5, 0.75]),
        ({"samples": 2}, 24, [0, 0.5, 0, 0.5]),
        ({"samples": 30}, 30, [0] * 30),
    ],
)
def test_the_settings_spend_the_nfe_at_these_times(settings, usual, times, build, voices):
    method, seen = build("floss", **settings), []
    method.network.register_forward_hook(lambda _, inputs, __: seen.append(inputs[0].item()))
    method.separate(voices(1, 2, 600).sum(1), len(times), Randomness([0]))
    assert seen == pytest.approx(times)
    assert Floss.usual_nfe(method.settings) == usual


@pytest.mark.parametrize(
    ("settings", "nfe", "message"),
    [
        ({"solver": "heun"}, 5, "use 2, 4"),
        ({"solver": "heun", "samples": 3}, 4, "use 6, 12"),
        ({"step_sizes": [0.5, 0.5]}, 5, "take 2 network evaluations, not 5"),
        ({"step_sizes": [0.5, 0.4]}, 2, "add up to 1, not 0.9"),
        ({"step_sizes": [1.0], "schedule": "linear"}, 1, "not both"),
    ],
)
def test_what_cannot_be_honoured_is_refused(settings, nfe, message, build, voices):
    with pytest.raises(InputError, match=message):
        build("floss", **settings).separate(voices().sum(1), nfe, Randomness([0, 1]))


def test_samples_are_put_in_one_order_before_they_are_averaged(build, voices):
    method, sources = build("floss", 3, samples=3), voices(2, 3)
    ends = iter([sources, sources[:, [1, 2, 0]], sources[:, [0, 2, 1]]])
    method.velocity = lambda mean_source: lambda t, x: next(ends) - x
    torch.testing.assert_close(method.separate(sources.sum(1), 3, Randomness([0, 1])), sources)


@both
def test_the_temperature_scales_the_samplers_noise_and_not_that_of_training(name, build, voices):
    sources, starts, losses = voices(), [], []
    for temperature in (1, 0.25):
        method = build(name, temperature=temperature)
        method.velocity = lambda mean_source: lambda t, x: torch.zeros_like(x)
        starts.append(method.separate(sources.sum(1), 1, Randomness([0, 1])))
        losses.append(method(sources.sum(1), sources, Randomness([0, 1])))
    mean = sources.mean(1, keepdim=True)
    torch.testing.assert_close(starts[1] - mean, 0.25 * (starts[0] - mean))
    torch.testing.assert_close(*losses)
    assert "sampling at temperature 0.25" in method.settings.departures()


@pytest.mark.parametrize("at_zero", [0.0, 1.0])
def test_a_subclass_replaces_the_loss_and_the_step(at_zero, voices):
    class Mine(Floss):
        evaluations_per_step = 3

        def sample_loss(self, velocity, target):
            return torch.full((len(target),), 7.0)

        def step(self, v, t, x, size):
            return torch.full_like(x, t + size)

    settings = resolve("floss", None, "smoke", {"model.zero_time_probability": at_zero}).model
    method, sources = Mine(settings, 16000, 2), voices()
    assert method(sources.sum(1), sources, Randomness([0, 1])).tolist() == [7, 7]
    path = method.trajectory(sources.sum(1), 6, Randomness([0, 1]))
    assert [state.unique().item() for state in path] == [0.5, 1]


@both
def test_with_a_source_for_noise_all_streams_add_up_and_only_voices_permute(name, build, voices):
    method, streams = build(name, noise_source=True).double(), voices(2, 3).double()
    mixture, time = streams.sum(1), torch.tensor([0.0, 0.6]).double()
    torch.testing.assert_close(method.end_of(mixture, streams[:, :2]), streams)
    *_, end = method.trajectory(mixture, 2, Randomness([0, 1]))
    torch.testing.assert_close(end.sum(1), mixture)
    torch.testing.assert_close(method.separate(mixture, 2, Randomness([0, 1])), end[:, :2])

    v = method.velocity(mixture / 3)
    torch.testing.assert_close(v(time, streams[:, [1, 0, 2]]), v(time, streams)[:, [1, 0, 2]])
    assert not torch.allclose(v(time, streams[:, [2, 1, 0]]), v(time, streams)[:, [2, 1, 0]])


def test_the_noise_in_a_voices_place_is_an_error(build, voices):
    method, streams = build("floss", noise_source=True), voices(4, 3)

    def loss(order):
        def exact(t, x):
            return (streams[:, order] - x) / (1 - t[:, None, None])

        method.velocity = lambda mean_source: exact
        return method(streams.sum(1), streams[:, :2], Randomness(range(4)))

    assert loss([1, 0, 2]).max() < -60
    assert loss([2, 1, 0]).min() > -20
