import pytest
import torch

from methods import negative_si_sdr_pit, permutations
from methods.permutations import best_permutation, reorder


def test_the_solver_agrees_with_trying_every_order(monkeypatch):
    cost = torch.rand(3, 2, 5, 5, generator=torch.Generator().manual_seed(0))
    listed = best_permutation(cost)
    monkeypatch.setattr(permutations, "_MOST_LISTED", 0)
    torch.testing.assert_close(best_permutation(cost), listed)


def test_sixteen_sources_are_put_in_order_and_have_gradients():
    generator = torch.Generator().manual_seed(0)
    sources, noise = torch.randn(2, 1, 16, 4000, generator=generator)
    order = torch.randperm(16, generator=generator)[None]
    estimates = (reorder(sources, order) + 0.1 * noise).requires_grad_()
    loss = negative_si_sdr_pit(estimates, sources)
    loss.backward()
    assert loss.item() == pytest.approx(-20, abs=0.1)
    assert estimates.grad.abs().sum(-1).all()
