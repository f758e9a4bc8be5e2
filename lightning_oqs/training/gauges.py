"""Everything that is measured on the state after a step."""

from typing import NamedTuple

import numpy as np
import torch

from lightning_oqs.ansatz.state import StringState
from lightning_oqs.estimators.expectations import Meter
from lightning_oqs.physics.observables import (
    named_quantities,
    pair_quantities,
    spin_velocities,
    velocity_sizes,
)
from lightning_oqs.training import ranks
from lightning_oqs.training.problem import Problem

_TOKENS = 200_000


class Reading(NamedTuple):
    """Values and standard errors of the named observables, then of the 16 words on a bond.

    Attributes:
        velocities: `[drives, 3]`, each drive's part of d(sx, sy, sz)/dt at weight 1.
    """

    values: np.ndarray
    errors: np.ndarray
    velocities: np.ndarray


class Gauges:
    """Measures the user's observables and those that the run needs to judge itself."""

    def __init__(self, problem: Problem) -> None:
        config, self._generator = problem.config, problem.generator
        named = named_quantities(config.system, config.observables)
        self.names = list(named)
        watched = [*named.values(), *pair_quantities(config.system.lattice)]
        velocities = spin_velocities(problem.generator, problem.povm, problem.order.tolist())
        self.velocity_sizes = velocity_sizes(velocities, config.system.size)
        self._watched, self._on_table = len(watched), config.on_table
        self._meter = Meter([*watched, *velocities], problem.povm, problem.state)
        default = max(2000, round(_TOKENS * config.accuracy / config.system.size))
        self._samples = config.solver.measurement_samples or default
        # The tolerance on a sum over the whole system, such as the energy, scales with its size.
        sizes = [sum(abs(c) for part in q.parts.values() for c in part.values()) for q in watched]
        self.scales = np.maximum(sizes, 1e-300)

    @torch.no_grad()
    def read(
        self, state: StringState, time: float, random: torch.Generator, table: torch.Tensor | None
    ) -> Reading:
        """`table` is that of the state, if the caller has it."""
        meter, weights = self._meter.to(state.order.device), self._generator.weights(time)
        if self._on_table:
            values = meter.exact(state.table() if table is None else table, weights)
            # Ranks on different processors may round differently, and must decide alike.
            values = ranks.mean(torch.as_tensor(values, device=state.order.device)).cpu().numpy()
            errors = np.zeros_like(values)
        else:
            values, errors = meter.sampled(state, ranks.share(self._samples), random, weights, True)
        count = self._watched
        return Reading(values[:count], errors[:count], values[count:].reshape(-1, 3))
