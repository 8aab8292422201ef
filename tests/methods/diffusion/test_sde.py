import pytest
import torch
from scipy.integrate import solve_ivp

from methods.diffusion.sde import MixingSde, apply

SDE = MixingSde(gamma=2, sigma_min=0.05, sigma_max=0.5)


def time(value):
    return torch.tensor(value, dtype=torch.float64)


@pytest.mark.parametrize(
    ("t", "decay", "deviation", "diffusion"),
    [
        (0.03, 0.941765, [0.019245, 0.018695], 0.114972),
        (0.5, 0.367879, [0.150000, 0.114883], 0.339307),
        (1.0, 0.135335, [0.497494, 0.365741], 1.072983),
    ],
)
def test_known_values(t, decay, deviation, diffusion):
    t = torch.tensor(t)
    assert SDE.decay(t).tolist() == pytest.approx([1, decay], abs=1e-6)
    assert SDE.deviation(t).tolist() == pytest.approx(deviation, abs=1e-6)
    assert SDE.diffusion(t).item() == pytest.approx(diffusion, abs=1e-6)


def test_variance_solves_the_differential_equation():
    def rate(t, variance):
        return SDE.diffusion(time(t)).item() ** 2 - 2 * SDE.gamma * variance * [0, 1]

    solution = solve_ivp(rate, (0, 1), [0, 0], t_eval=[0.03, 0.5, 1], rtol=1e-9, atol=1e-12)
    assert SDE.variance(time(solution.t)).numpy() == pytest.approx(solution.y.T, rel=1e-6)


def test_transition_has_known_values_and_joins_the_marginals():
    s, t = time(0.96), time(1.0)
    decay, variance = SDE.transition(s, t)
    assert decay.tolist() == pytest.approx([1, 0.923116], abs=1e-6)
    assert variance.tolist() == pytest.approx([0.042059, 0.038962], abs=1e-6)
    torch.testing.assert_close(decay**2 * SDE.variance(s) + variance, SDE.variance(t))


def test_a_pair_acts_as_its_matrix():
    x = torch.randn(2, 3, 5, generator=torch.Generator().manual_seed(0))
    p = torch.full((3, 3), 1 / 3)
    q = torch.eye(3) - p
    expected = torch.stack([(2 * p + 5 * q) @ x[0], (-p + 0.5 * q) @ x[1]])
    torch.testing.assert_close(apply(torch.tensor([[2, 5], [-1, 0.5]]), x), expected)
