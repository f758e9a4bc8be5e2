"""Everything that is measured on the state after a step."""

import math
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import torch

from lightning_oqs import ranks
from lightning_oqs.measuring.batch import SampleBatch
from lightning_oqs.measuring.expectations import Estimates, Expectations
from lightning_oqs.measuring.scan import ScanGrid
from lightning_oqs.measuring.symmetrised import symmetrised
from lightning_oqs.measuring.velocities import Velocities
from lightning_oqs.networks.distribution import Distribution
from lightning_oqs.physics.observables.equations_of_motion import EquationsOfMotion, velocity_sizes
from lightning_oqs.physics.observables.product_state import ProductState
from lightning_oqs.physics.observables.standard import ReducedStates, standard_columns
from lightning_oqs.physics.observables.truncation import top_populations, truncated_sites
from lightning_oqs.problem import Problem

# A result warns if an error ε exceeds this, so that ±2ε is wider than ±0.05.
WARNING_LEVEL = 0.025
_SAMPLES_AT_CORNER = 384
# No derivative has to come to rest, so its tolerance is as good as infinite.
_UNWATCHED = 1e30


class ControlReading(NamedTuple):
    """The `bond_words` and `velocities` of a `Reading`, for step control.

    They come from a fixed number of samples, so that no observable can change the steps.
    """

    bond_words: np.ndarray
    velocities: np.ndarray


class Reading(NamedTuple):
    """One measurement of the state. In a scan, all before `scan` is for the middle of the ranges.

    Attributes:
        observables: In the order of `Measurements.names`, which starts with the standard columns.
        bond_words: The basis strings of two sites, averaged: `Measurements.mean_bonds`.
        velocities: `[drives, columns]`, each drive's part of d/dt of the standard columns.
        bonds: The same strings on each bond: `Measurements.bonds`.
        column_velocities: d/dt of each observable by its equation of motion, or 0 ± ∞ if unknown.
        scan: `[(1 + axes) · points, observables]`, as `ScanGrid` gives them. Without a scan it has
            no rows.
        spline_errors: In the same shape, the errors from interpolating between the nodes.
        scan_velocities: `[points, columns]`, d/dt of the standard columns.
        top_levels: `[points, sites, 2]`, the `top_populations` of `Measurements.truncated`.
    """

    observables: Estimates
    bond_words: Estimates
    velocities: np.ndarray
    bonds: Estimates
    column_velocities: Estimates
    control: ControlReading
    scan: Estimates
    spline_errors: np.ndarray
    scan_velocities: Estimates
    top_levels: Estimates

    @property
    def columns(self) -> Estimates:
        """All that gets an error bar, in one vector: the observables, and then the scan."""
        return Estimates(*map(np.append, self.observables, self.scan))

    @property
    def watched(self) -> Estimates:
        """All that must come to rest in a steady state: the `columns`, then the bond averages."""
        return Estimates(*map(np.append, self.columns, self.bond_words))


class Measurements:
    """Measures the user's observables, and those that the run needs to judge itself.

    Attributes:
        names: The observables' columns.
        standard: So many of them are the standard columns, which step control follows.
        quantities: What each of them is.
        families: For each of them, the observable in the config that it belongs to.
        units: For each of them, its `Quantity.unit`, or 0.
        scales: For each observable and bond average, the sum of its coefficients. Tolerances
            and errors of a sum over the whole system, such as the energy, grow with it.
        sensitivities: For each observable, its `Quantity.sensitivity`.
        truncated: The bosons whose highest Fock states are watched.
        grid: The points of a scan, or None.
        value_rows: `Reading.columns` has rows of all observables. So many of them hold values, and
            the rest hold derivatives.
        row_units: For each row 1, or for derivatives the inverse of half the range.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem, self._planned = problem, problem.plan.measurement
        system, named = problem.equation.model.system, problem.equation.model.observables
        self.names, self.quantities = list(named), list(named.values())
        self.families = [quantity.family for quantity in self.quantities]
        self.units = np.array([quantity.unit or 0.0 for quantity in self.quantities])
        self.sensitivities = np.array([quantity.sensitivity for quantity in self.quantities])
        bonds, space, has_checks = system.lattice.pairs(), system.space, self._planned.has_checks
        self.standard = standard = len(standard_columns(space))
        equations = EquationsOfMotion(problem.generator, problem.equation.order.tolist())
        measured = self.quantities.copy()
        if problem.family.is_random:
            measured[standard:] = symmetrised(measured[standard:], problem.equation)
        self._velocities = Velocities(problem, equations, measured, standard)
        of_spins = equations.by_drive(self.quantities[:standard])
        self.velocity_sizes = velocity_sizes(of_spins, self.quantities[:standard])
        # Step control needs the mean bond for the spin waves of qubits. Else only the checks do.
        self.mean_bonds = ReducedStates(
            bonds if has_checks or space.has_only_qubits else [], space, averaged=True
        )
        self.bonds = ReducedStates(bonds if has_checks else [], space)
        model = problem.equation.model
        self.truncated = truncated_sites(system, model.drives, model.factors) if has_checks else []
        mean_words, tops = self.mean_bonds.quantities, top_populations(self.truncated, space)
        parts = (
            measured,
            mean_words,
            of_spins,
            self.bonds.quantities,
            self._velocities.strings,
            tops,
        )
        varying = problem.generator.varying_weights
        of = partial(Expectations, povm=problem.povm, state=problem.state, varying=varying)
        for_control = [*(mean_words if space.has_only_qubits else ()), *of_spins]
        self._expectations, self._control = of([*chain(*parts)]), of(for_control)
        self.grid, self.value_rows, self.row_units = None, 1, np.ones(1)
        if self._planned.nodes:
            self.grid = ScanGrid(problem.family, self._planned.nodes)
            spins = self.quantities[: standard * (has_checks and not problem.plan.is_rotating)]
            self._of_scan = of([*measured, *tops, *map(equations.velocity, spins)])
            self.value_rows += len(self.grid.points)
            units = np.r_[1, 1 / self.grid.half_ranges].repeat(len(self.grid.points))
            self.row_units = np.r_[1, units]
        self._boundaries = np.cumsum([len(part) for part in parts[:-1]])
        self.scales = np.maximum([quantity.scale for quantity in chain(*parts[:2])], 1e-300)

    @property
    def samples(self) -> int:
        """The most that any observable rests on at an output time."""
        has_derived = any(quantity.column for quantity in self.quantities)
        return max(self._planned.at_outputs, has_derived * self._planned.for_derived)

    def warning_levels(self, values: np.ndarray) -> np.ndarray:
        """For each observable, the error that brings a warning when it has this value."""
        return WARNING_LEVEL * np.maximum(np.where(self.units > 0, self.units, 1.0), np.abs(values))

    def scales_at(self, watched: list[float]) -> np.ndarray:
        """Each watched quantity's scale, times |value| / unit for a derived one above its unit.

        The scale of a structure factor suits a value near 1. In an ordered state it is of order n,
        and its fluctuations grow with it.
        """
        count = len(self.names)
        scales = np.tile(self.scales[:count], (len(self.row_units), 1))
        values = np.reshape(watched[: scales.size], scales.shape)
        for k, quantity in enumerate(self.quantities):
            if quantity.column and quantity.unit:
                scales[:, k] *= np.maximum(np.abs(values[:, k]) / quantity.unit, 1.0)
        scales[self.value_rows :] = _UNWATCHED
        return np.append(scales, self.scales[count:])

    def exact_start(self) -> np.ndarray:
        """The observables in the config's initial state."""
        generator, family = self._problem.generator, self._problem.family
        draws = family.draw(4096, torch.Generator().manual_seed(0), family.at_point())
        mean = generator.varying_weights(draws).mean(1).numpy()
        weights = generator.weights(self._problem.plan.time.start) * mean
        start = ProductState(self._problem.equation.model.factors, generator.space)
        return start.values(self.quantities, weights)

    def axes(self) -> dict[str, dict[str, Any]]:
        """For each observable whose columns lie along an axis: that, the columns, their points."""
        axes: dict[str, dict[str, Any]] = {}
        for name, quantity in zip(self.names, self.quantities, strict=True):
            if place := quantity.place:
                empty = {"axis": place.axis, "scale": quantity.scale, "columns": [], "points": []}
                own = axes.setdefault(quantity.family, empty)
                own["columns"].append(name)
                own["points"].append(place.point)
                if place.site is not None:
                    own.setdefault("sites", []).append(place.site)
        return axes

    def limits(self, time: float) -> np.ndarray:
        """`[2, observables]`: the least and the largest value that any state could have."""
        generator = self._problem.generator
        weights, varied = generator.weights(time), generator.varying_weights.drives
        return np.array([quantity.limits(weights, varied) for quantity in self.quantities]).T

    @torch.no_grad()
    def read(
        self,
        time: float,
        state: Distribution,
        random: torch.Generator | None,
        table: torch.Tensor | None,
        is_output: bool = True,
    ) -> Reading:
        """`table` is that of the state, if the caller has it. Only outputs get extra samples."""
        planned, weights = self._planned, self._problem.generator.weights(time)
        expectations, control = self._expectations.to(state.device), self._control.to(state.device)
        if frame := self._problem.generator.frame:
            expectations.orient(frame.at(time))
            control.orient(frame.at(time))
        pairs, state = None, state.over(self._problem.family.prior_at())
        if self._problem.plan.on_table:
            values = expectations.exact(state.table() if table is None else table, weights)
            # Ranks on different processors may round differently, and must decide alike.
            values = ranks.mean(torch.as_tensor(values, device=state.device)).cpu().numpy()
            errors, for_control = np.zeros_like(values), values[slice(*self._boundaries[[0, 2]])]
        else:
            assert random is not None
            is_output |= planned.all_rows_are_outputs
            count = ranks.share(planned.at_outputs if is_output else planned.between_outputs)
            extra = planned.for_derived / planned.at_outputs if is_output else 1.0
            pairs = self._velocities.of_pairs(time, expectations.basis_values, count)
            usual = ranks.share(planned.between_outputs)
            chunks = math.ceil(usual / state.chunk)
            size = math.ceil(usual / chunks)
            first = SampleBatch.of(state, expectations.basis_values, size, random)
            for_control, _ = control.sampled(state, size, random, weights, True, first=first)
            values, errors = expectations.sampled(
                state, count, random, weights, True, extra, pairs.add if pairs else None, first
            )
        parts = np.split(np.stack([values, errors]), self._boundaries, 1)
        observables, words, of_spins, bonds, of_strings, tops = parts
        for_words, for_velocities = np.split(for_control, [len(for_control) - of_spins.shape[1]])
        scan, scan_velocities = np.zeros((2, 3, 0, len(self.names)))
        if self.grid:
            assert random is not None
            scan, tops, scan_velocities = self._read_scan(self.grid, time, state, random, is_output)
            for_words = self._most_ordered(state, random, weights, for_words)
        return Reading(
            observables=Estimates(*observables),
            bond_words=Estimates(*words),
            velocities=of_spins[0].reshape(-1, self.standard),
            bonds=Estimates(*bonds),
            column_velocities=Estimates(*self._velocities.joined(of_strings, pairs)),
            control=ControlReading(for_words, for_velocities.reshape(-1, self.standard)),
            scan=Estimates(*scan[:2]),
            spline_errors=scan[2],
            scan_velocities=Estimates(*scan_velocities[:2]),
            top_levels=Estimates(*tops[:2].reshape(2, self.value_rows - 1 or 1, -1, 2)),
        )

    def _read_scan(
        self,
        grid: ScanGrid,
        time: float,
        state: Distribution,
        random: torch.Generator,
        is_output: bool,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`scan`, `top_levels` and `scan_velocities` of a `Reading`, from `ScanGrid.measure`."""
        generator, expectations = self._problem.generator, self._of_scan.to(state.device)
        if generator.frame:
            expectations.orient(generator.frame.at(time))
        samples, count = self._planned.at_nodes[is_output], len(self.names)
        found = grid.measure(expectations, state, samples, random, generator.weights(time))
        tops, velocities = np.split(found[:, 0, :, count:], [2 * len(self.truncated)], 2)
        return found[..., :count].reshape(3, -1, count), tops, velocities

    def _most_ordered(
        self, state: Distribution, random: torch.Generator, weights: np.ndarray, middle: np.ndarray
    ) -> np.ndarray:
        """Of the bond averages in the `middle` and at the corners, those with the largest ⟨σᵢ·σⱼ⟩.

        That member has the fastest spin waves, which the steps of all must resolve.
        """
        if not self._problem.generator.space.has_only_qubits:
            return middle
        family, count, found = self._problem.family, ranks.share(_SAMPLES_AT_CORNER), [middle]
        for corner in family.corners()[1:]:
            member = state.over(family.prior_at(corner))
            found.append(self._control.sampled(member, count, random, weights, True)[0][:16])
        return max(found, key=lambda words: words.reshape(4, 4).trace())
