from functools import partial

import pytest
import torch

from methods.diffusion.samplers import ancestral, predictor_corrector, stochastic_heun
from methods.diffusion.sde import MixingSde, apply
from methods.layers.projection import p_perp
from methods.randomness import Randomness

SDE = MixingSde(gamma=2, sigma_min=0.05, sigma_max=0.5)
ONE = torch.tensor(1, dtype=torch.float64)
LENGTH = 100_000


def variances(x):
    """The variance in each of the two eigen-directions of `(1, 2, L)`."""
    return [(x[0, 0] + x[0, 1]).var().item() / 2, (x[0, 0] - x[0, 1]).var().item() / 2]


def run_with_oracle(sampler, nfe, sources, random):
    """Start on the true marginal. Return the output, and the time and noise of every state."""
    seen = []

    def denoise(x, t):
        mean = apply(SDE.decay(t), sources)
        seen.append((t, x - mean))
        return mean

    noise = apply(SDE.deviation(ONE), random.normal(*sources.shape[1:]).double())
    output = sampler(
        SDE, denoise, apply(SDE.decay(ONE), sources) + noise, nfe, random, min_time=0.03
    )
    return output, seen


def test_ancestral_sampler_keeps_the_marginals():
    random = Randomness([0])
    sources = random.normal(2, LENGTH).double()
    output, seen = run_with_oracle(ancestral, 25, sources, random)
    assert [seen[index][0].item() for index in (0, 12, 24)] == pytest.approx([1, 0.515, 0.03])
    for t, noise in seen:
        assert variances(noise) == pytest.approx(SDE.variance(t).tolist(), rel=0.015)
    torch.testing.assert_close(output, sources, rtol=0, atol=1e-14)


class Ones:
    """In place of noise, one column in each eigen-direction of two sources."""

    def normal(self, *shape):
        return torch.tensor([[[1.0, 1.0], [1.0, -1.0]]])


def test_noise_factor_of_an_ancestral_step():
    states = []

    def denoise(x, t):
        states.append(x)
        return x

    ancestral(SDE, denoise, torch.zeros(1, 2, 2), 2, Ones(), min_time=0.96)
    assert states[1][0, 0].tolist() == pytest.approx([0.186847, 0.180014], abs=1e-6)


def test_predictor_corrector_follows_its_equations():
    """One step with D = 0 and r = 0.5, from x = z: the score is −Σ⁻¹x."""
    x = Ones().normal()
    output = predictor_corrector(SDE, lambda x, t: 0 * x, x, 2, Ones(), min_time=0.03, snr=0.5)
    deviation, g = torch.tensor([0.497494, 0.365741]), 1.072983
    expected = (0.5 + deviation) * (1 + torch.tensor([0, 2]) - g**2 / deviation**2)
    torch.testing.assert_close(output[0, 0], expected, rtol=1e-4, atol=0)


@pytest.mark.parametrize("churn", [0, 1])
def test_heun_sampler_draws_from_a_gaussian_prior(churn):
    random = Randomness([0])
    states = []

    def denoise(x, t):
        states.append(x)
        signal = 0.49 * SDE.decay(t)[1] ** 2
        return p_perp(x) * signal / (signal + SDE.variance(t)[1])

    marginal = SDE.variance(ONE) + SDE.decay(ONE) ** 2 * torch.tensor([0, 0.49])
    start = apply(marginal.sqrt(), random.normal(2, LENGTH).double())
    stochastic_heun(SDE, denoise, start, 50, random, min_time=0.03, churn=churn)
    assert variances(states[-1])[1] == pytest.approx(0.435, rel=0.03)


def test_heun_sampler_is_of_second_order():
    def denoise(x, t):
        signal = 0.49 * SDE.decay(t) ** 2
        return apply(signal / (signal + SDE.variance(t)), x)

    def error(nfe):
        t = 0.03 * ONE
        first, last = (0.49 * SDE.decay(each) ** 2 + SDE.variance(each) for each in (ONE, t))
        x = Ones().normal().double()
        exact = apply(1 / SDE.decay(t), denoise(apply((last / first).sqrt(), x), t))
        output = stochastic_heun(SDE, denoise, x, nfe, Ones(), min_time=0.03, churn=0)
        return (output - exact).norm().item()

    assert error(50) / error(100) == pytest.approx(4, rel=0.15)


def test_churn_keeps_the_marginals():
    random = Randomness([0])
    sources = random.normal(2, LENGTH).double()
    _, seen = run_with_oracle(partial(stochastic_heun, churn=1), 10, sources, random)
    assert [t.item() for t, _ in seen[:6]] == pytest.approx([1, 0.806, 1, 0.612, 0.806, 0.418])
    for t, noise in seen:
        assert variances(noise) == pytest.approx(SDE.variance(t).tolist(), rel=0.015)
