"""d⟨A⟩/dt of the observables that the user asked for, as their equations of motion give it."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from lightning_oqs import ranks
from lightning_oqs.measuring.pair_velocities import PairVelocities, is_of_pairs
from lightning_oqs.physics.observables.equations_of_motion import EquationsOfMotion
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.problem import Problem

# The strings of L†A are measured one by one. All of them may cost this many times those of
# the standard columns, or this many products of a string and a block of L, whichever is more.
_MOST_COST_OVER_SPINS, _MOST_COST = 3, 5000
# The velocities of pairs get their errors from groups of samples, which must not be too small.
_LEAST_SAMPLES = 64


class Velocities:
    """Gives a column its velocity from the strings of L†A, from all pairs of spins, or not at all.

    Args:
        problem: The run.
        equations: Its equations of motion.
        columns: The standard ones, which are checked in another way, and then the user's.
        standard: The number of standard columns.

    Attributes:
        strings: L†A for some of the columns. The caller measures them.
    """

    def __init__(
        self,
        problem: Problem,
        equations: EquationsOfMotion,
        columns: Sequence[Quantity],
        standard: int,
    ) -> None:
        self._problem, self._columns = problem, columns
        asked, plan = range(standard, len(columns)), problem.plan
        if plan.on_table or plan.is_rotating or not plan.measurement.has_checks:
            asked = range(0)
        is_single = not problem.family.variables  # `PairVelocities` takes one L for all samples.
        self._of_pairs = [k for k in asked if is_single and is_of_pairs(columns[k])]
        costs = {k: equations.cost(columns[k]) for k in asked if equations.applies_to(columns[k])}
        of_spins = sum(map(equations.cost, columns[:standard]))
        cheapest = sorted(costs, key=costs.__getitem__)
        spent = np.cumsum([costs[k] for k in cheapest])
        allowed = max(_MOST_COST_OVER_SPINS * of_spins, _MOST_COST)
        self._linear = cheapest[: (spent <= allowed).sum()]
        self.strings = [equations.velocity(columns[k]) for k in self._linear]

    def of_pairs(self, time: float, basis_values: Tensor, count: int) -> PairVelocities | None:
        """What `count` samples must be added to, if any column is made of pairs of spins."""
        if not self._of_pairs or count < _LEAST_SAMPLES:
            return None
        blocks = self._problem.generator.blocks_at(time, 1.0)
        quantities = [self._columns[k] for k in self._of_pairs]
        return PairVelocities(
            quantities, blocks, self._problem.generator.counts, basis_values, count
        )

    def joined(self, of_strings: np.ndarray, pairs: PairVelocities | None) -> np.ndarray:
        """`[2, columns]`: the velocities and their standard errors. An unknown one is 0 ± ∞."""
        found = np.repeat([[0.0], [np.inf]], len(self._columns), 1)
        found[:, self._linear] = of_strings
        if pairs is not None:
            groups = torch.as_tensor(np.array(pairs.found), device=self._problem.state.device)
            mean, variance = ranks.mean(torch.stack([groups.mean(0), groups.var(0)])).cpu().numpy()
            found[:, self._of_pairs] = mean, np.sqrt(variance / (len(groups) * ranks.count()))
        return found
