import pytest
import torch

from benchmarks.systems.recipe import resolve


@pytest.fixture
def build():
    """A seeded method at the smoke scale. Fresh gates are zero and hide faults, so they move."""

    def build(name, sources=2, variant=None, **model):
        overrides = {"data.num_sources": sources} | {f"model.{k}": v for k, v in model.items()}
        torch.manual_seed(0)
        method = resolve(name, variant, "smoke", overrides).build()
        with torch.no_grad():
            for parameter in method.parameters():
                if parameter.requires_grad:
                    parameter.add_(0.05 * torch.randn_like(parameter))
        return method

    return build


@pytest.fixture
def voices():
    """Seeded sources `(batch, count, length)` of unequal, swelling levels."""

    def voices(batch=2, count=2, length=2000):
        noise = torch.randn(batch, count, length, generator=torch.Generator().manual_seed(1))
        rates = torch.arange(1, count + 1)[:, None]
        return 0.05 * noise * (1.2 + torch.sin(rates * torch.linspace(0, 7, length))) / rates

    return voices
