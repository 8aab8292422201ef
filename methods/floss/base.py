"""FLOSS's loss and sampler, around any network that gives a velocity."""

from collections import deque
from collections.abc import Iterator, Sequence
from typing import ClassVar, TypeVar

import torch
from torch import Tensor

from methods.base import Method
from methods.errors import InputError
from methods.floss import aids, flow, objective, solvers
from methods.floss.noise import active_power, energy_envelope
from methods.floss.settings import FlowSettings
from methods.layers.projection import consistent_with
from methods.permutations import negative_si_sdr_pit
from methods.randomness import Randomness

SettingsT = TypeVar("SettingsT", bound=FlowSettings)


class FlowMethod(Method[SettingsT]):
    """A subclass supplies `velocity`, and may replace `sample_loss` or `step`.

    Attributes:
        evaluations_per_step: How often a `step` of your own calls v.
        streams: The sources, and the background noise if it is separated too.
    """

    evaluations_per_step: ClassVar[int | None] = None

    def __init__(self, settings: SettingsT, sample_rate: int, num_sources: int) -> None:
        super().__init__(settings, sample_rate, num_sources)
        self.streams = num_sources + settings.noise_source
        self.removes_noise = settings.noise_source

    def velocity(self, mean_source: Tensor) -> flow.Velocity:
        """v(·, ·, s̄), for the mean s̄ `(B, L)` of the streams."""
        raise NotImplementedError

    def sample_loss(self, velocity: Tensor, target: Tensor) -> Tensor:
        """The loss `(B,)` of velocities `(B, K, L)`, whose targets are in the chosen order."""
        return objective.sample_loss(self.settings.loss, velocity, target)

    def step(self, v: solvers.Slope, t: float, x: Tensor, size: float) -> Tensor:
        """The state `(B, K, L)` at `t + size`, from the state x at t. Call `v(t, x)` for slopes."""
        return solvers.SOLVERS[self.settings.solver].step(v, t, x, size)

    def loss(self, mixture: Tensor, sources: Tensor, random: Randomness) -> Tensor:
        mean_source = mixture / self.streams
        x1 = self.end_of(mixture, sources)
        return self.flow_loss(self.velocity(mean_source), mean_source, x1, random)

    def flow_loss(
        self, v: flow.Velocity, mean_source: Tensor, x1: Tensor, random: Randomness
    ) -> Tensor:
        """The PET loss `(B,)` of v, for one draw of x₀ and of t."""
        settings, voices = self.settings, self.num_sources
        x0 = self.draw_start(mean_source, random)
        t = objective.draw_times(settings.time_law, settings.zero_time_probability, random)
        if settings.loss == "si_sdr":
            return negative_si_sdr_pit((x0 + v(t, x0))[:, :voices], x1[:, :voices])
        if settings.is_one_step:
            return aids.one_step_loss(v, x0, x1, self.sample_loss, voices)
        if settings.permutation == "ot":
            x0 = flow.start(mean_source, x0[objective.transport_partners(x0, x1, settings.ot_beta)])
        return objective.pet_loss(v, x0, x1, t, self.sample_loss, settings.permutation, voices)

    def end_of(self, mixture: Tensor, sources: Tensor) -> Tensor:
        """x₁. Noise in the mixture is its last stream, or else each source takes a share of it."""
        if self.settings.noise_source:
            return torch.cat([sources, (mixture - sources.sum(1))[:, None]], 1)
        return consistent_with(mixture / self.streams, sources)

    def draw_start(self, mean_source: Tensor, random: Randomness) -> Tensor:
        """x₀, with Z = Z̃·T(s̄)."""
        z = random.normal(self.streams, mean_source.shape[-1])
        return flow.start(mean_source, z * self._noise_scale(mean_source)[:, None])

    def _noise_scale(self, mean_source: Tensor) -> Tensor:
        """T_env or T_pwr of Sec. III-D, `(B, L)`."""
        window = round(self.settings.envelope_seconds * self.sample_rate)
        variance = energy_envelope(mean_source, window)
        if self.settings.noise == "active_power":
            variance = active_power(variance, self.settings.active_threshold_db)
        return variance.sqrt().expand_as(mean_source)

    def separate(self, mixture: Tensor, nfe: int, random: Randomness) -> Tensor:
        mean_source, sizes = mixture / self.streams, self._sizes(nfe)
        v = self.velocity(mean_source)
        first, *others = (
            deque(self._path(v, mean_source, sizes, random), maxlen=1)[0][:, : self.num_sources]
            for _ in range(self.settings.samples)
        )
        aligned = (objective.nearest_order(first, other) for other in others)
        return sum(aligned, first) / self.settings.samples

    def trajectory(self, mixture: Tensor, nfe: int, random: Randomness) -> Iterator[Tensor]:
        """All streams of one sample, after each of its steps."""
        mean_source = mixture / self.streams
        return self._path(self.velocity(mean_source), mean_source, self._sizes(nfe), random)

    @classmethod
    def usual_nfe(cls, settings: SettingsT) -> int:
        unit = cls._nfe_of_a_step(settings)
        return unit * (len(settings.step_sizes or ()) or max(1, cls.default_nfe // unit))

    @classmethod
    def _nfe_of_a_step(cls, settings: SettingsT) -> int:
        """For all the samples."""
        each = cls.evaluations_per_step or solvers.SOLVERS[settings.solver].evaluations
        return each * settings.samples

    def _sizes(self, nfe: int) -> Sequence[float]:
        settings, unit = self.settings, self._nfe_of_a_step(self.settings)
        if settings.step_sizes and nfe != (needed := self.usual_nfe(settings)):
            raise InputError(f"model.step_sizes take {needed} network evaluations, not {nfe}")
        if nfe < 1 or nfe % unit:
            raise InputError(
                f"nfe={nfe} is impossible: with this solver and model.samples={settings.samples}, "
                f"use {unit}, {2 * unit}, ..."
            )
        return settings.step_sizes or solvers.step_sizes(settings.schedule, nfe // unit)

    def _path(
        self, v: flow.Velocity, mean_source: Tensor, sizes: Sequence[float], random: Randomness
    ) -> Iterator[Tensor]:
        x0 = mean_source[:, None].lerp(
            self.draw_start(mean_source, random), self.settings.temperature
        )
        return solvers.integrate(self.step, v, x0, sizes)
