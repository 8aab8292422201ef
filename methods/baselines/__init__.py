"""The predictive baselines, the mixture and the oracles. See docs/baselines.md."""
