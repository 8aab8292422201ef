import numpy as np
import pytest
import torch

from benchmarks.recordings.voice_encoder import BANDS, VoiceEncoder
from tools.train_voice_encoder import fit_axes, train_embedding


def test_an_axis_counts_by_how_well_it_tells_speakers_apart():
    """Speakers differ by a variance of 9 in one feature. The other varies only with the words."""
    random = np.random.default_rng(0)
    means = random.normal(0, [3, 0], (2000, 2))
    axes = fit_axes([random.normal(mean, [1, 50], (200, 2)) for mean in means])
    telling, idle = np.square(np.diag([1, 50]) @ axes).sum(axis=1)
    assert telling == pytest.approx(9 / (9 + 1), abs=0.02)
    assert idle == pytest.approx(0, abs=0.02)


def test_the_embedding_learns_to_pass_over_what_varies_within_a_speaker():
    """Speakers differ in the lower bands. The upper ones vary far more, with the words."""
    torch.manual_seed(0)
    is_low = torch.arange(BANDS) < BANDS // 2
    frames = torch.randn(6, 1, BANDS) * is_low + 2 * torch.randn(6, 400, BANDS) * ~is_low
    encoder, weights = VoiceEncoder(), torch.ones(6, 400)

    def contrast():
        one, other = (encoder.embed(each, weights[:, :8]) for each in frames[:, :16].chunk(2, 1))
        cosines = (one @ other.T).detach()
        return cosines.diagonal().mean() - cosines.mean()

    before = contrast()
    train_embedding(encoder, list(zip(frames, weights, strict=True)), steps=30)
    assert before < 0.1 < 0.4 < contrast()
