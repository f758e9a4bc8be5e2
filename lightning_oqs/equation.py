"""The physics of a config as an equation for probabilities: dp/dt = Lp, and p at the start."""

import copy
from functools import cached_property, reduce
from typing import Any, NamedTuple, Self

import numpy as np
import torch

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.analysis.relaxation import slowest_time
from lightning_oqs.physics.generator.blocks import Blocks, Generator, Support
from lightning_oqs.physics.generator.frame import on_means
from lightning_oqs.physics.generator.symmetry import Symmetries, SymmetryTest
from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.model.family import Family
from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.model.operations import Operation
from lightning_oqs.physics.model.periods import period_of
from lightning_oqs.physics.model.survey import EnvelopeSurvey
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.povm import Povm


class Model(NamedTuple):
    """The part of the physics that depends on no numerical choice.

    Attributes:
        drives: The terms of the system, grouped by their envelopes.
        survey: The envelopes between the start and the end of the run, or over their period.
        factors: The initial state as a product of density matrices. A stored state has none.
        observables: What to measure, by the name of its column.
        family: The variables of its scanned and random parameters.
    """

    system: System
    drives: list[Drive]
    survey: EnvelopeSurvey
    factors: list[Factor]
    observables: dict[str, Quantity]
    family: Family

    @classmethod
    def of(cls, config: Config) -> Self:
        system, time, drives = config.system, config.time, config.system.drives()
        period = period_of(drives) if config.task == "steady_state" else None
        end = period or (time.start if time.end is None else time.end)
        named = [*time.outputs, *time.keep]
        survey = EnvelopeSurvey(Weights(drives), time.start, end, named, is_cycle=bool(period))
        observables = named_quantities(system, config.observables)
        return cls(system, drives, survey, system.factors(time.start), observables, system.family())


class Equation:
    """A model in one POVM, with its spins numbered in the network's first reading order.

    Args:
        model: The physics.
        povm: The POVM of each spin.
        strings: The number of snakes along which the network reads the lattice, or 0 for rows.

    Attributes:
        paths: `[orders, n]`, the sites in each reading order. `order` is the first of them.
        generator: L, as blocks on a few spins each.
        layers: The operations, with one layer for each time at which any act.
        start: The initial state: a table of probabilities for each of its factors.
        peaks: The largest weight of each drive during the run.
        is_symmetry: Tests a permutation of the spins on L, the start and the operations.
        symmetries: Those of the lattice that pass this test.
    """

    def __init__(self, model: Model, povm: Povm, strings: int) -> None:
        system, self.model, self.povm = model.system, model, povm
        snakes = range(1, strings + 1) if strings else [0]
        self.paths = np.array([system.lattice.string(number) for number in snakes])
        self.order, self.peaks = self.paths[0], model.survey.peaks
        self.generator = Generator(system, self.povm, self.order.tolist(), model.drives)
        self.layers = system.instants(self.order.tolist())
        self.start = dict(map(self._initial_table, model.factors))
        self._operations = [*map(self._on_outcomes, system.operations)]
        self.is_symmetry = SymmetryTest(self.generator, self.start, *self._operations)
        self.symmetries = Symmetries(self.is_symmetry, system.lattice, self.order)
        if not all(self.is_symmetry(np.argsort(self.order)[path]) for path in self.paths[1:]):
            raise InputError(
                f"network.strings: a mixture of {strings} snakes needs a lattice, terms and a "
                "start that look the same along each snake, and these do not; use 0 or 1"
            )

    def for_state(
        self,
        saved: dict[str, Any] | None,
        model: Model,
        is_rotating: bool,
        gauge: np.ndarray | None = None,
    ) -> Self:
        """A copy for one trajectory, which shares the blocks of L but has a frame of its own.

        Args:
            saved: What `Problem.stored` recorded of the state, if it is a stored one. It has its
                own frame, and may have fewer symmetries than L.
            model: This equation's model, perhaps without its initial state.
            is_rotating: Whether the frame rotates with the fields.
            gauge: For a state that is not stored, the rotations with which its frame starts.
        """
        own = copy.copy(self)
        own.model, own.start = model, self.start if model.factors else {}
        own.generator, own.symmetries = copy.copy(self.generator), copy.copy(self.symmetries)
        own.generator.frame, frame = None, saved and saved["frame"]
        rotations = frame["turns"].cpu().numpy() if frame else gauge
        if rotations is not None or is_rotating or any(layer.rotations for layer in self.layers):
            own.generator.set_frame(rotations, is_rotating)
        if saved:
            own.symmetries.found = self.symmetries.found & saved["symmetries"].numpy()
            if saved.get("variables") and model.system.checkpoint is not None:
                # The stored family's flips may have reversed other parameters than this one's do.
                own.symmetries.found[..., 1:] = False
        return own

    def keeps_symmetries(self, rotations: np.ndarray) -> bool:
        """Whether a state that is held in a frame with these rotations has all its symmetries."""
        maps: Blocks = {(k,): matrix for k, matrix in enumerate(self._of_frame(rotations))}
        test, (permutations, flips) = SymmetryTest(self.generator, maps), self.symmetries.elements()
        return all(map(test, permutations, flips.tolist()))

    def symmetry_in_frame(self) -> SymmetryTest:
        """As `is_symmetry`, for L and the operations as the network sees them in its frame."""
        if (frame := self.generator.frame) is None or not np.ptp(frame.rotations, axis=0).any():
            return self.is_symmetry
        maps, generator = self._of_frame(frame.rotations), copy.copy(self.generator)

        def rotated(blocks: Blocks) -> Blocks:
            joint = {support: reduce(np.kron, [maps[k] for k in support]) for support in blocks}
            return {s: np.linalg.solve(joint[s], block @ joint[s]) for s, block in blocks.items()}

        generator.parts = [*map(rotated, generator.parts)]
        return SymmetryTest(generator, self.start, *map(rotated, self._operations))

    def marginals(self) -> torch.Tensor:
        """`[n, outcome]`: the initial distribution of each site on its own, padded with 0."""
        marginals = np.zeros((self.generator.size, max(self.generator.counts)))
        for support, table in self.start.items():
            for axis, position in enumerate(support):
                count = table.shape[axis]
                marginals[position, :count] = np.moveaxis(table, axis, 0).reshape(count, -1).sum(1)
        return torch.tensor(marginals)

    @property
    def starts_entangled(self) -> bool:
        return any(len(support) > 1 for support in self.start)

    @cached_property
    def strengths(self) -> np.ndarray:
        """`[n, n]`: the largest coupling of each pair of spins, in an arbitrary unit."""
        return self.generator.strengths(self.peaks)

    @cached_property
    def slowest_time(self) -> float:
        """An estimate of the longest relaxation time, for a steady state and over a family."""
        if not (system := self.model.system).varies:
            return slowest_time(self.generator)
        return max(slowest_time(Generator(one, self.povm)) for one in system.examples())

    def _of_frame(self, rotations: np.ndarray) -> list[np.ndarray]:
        """For each position, the matrix that takes its p(a) from that frame to the laboratory."""
        povms = self.generator.povms_at(range(self.generator.size))
        pairs = zip(povms, on_means(rotations), self.generator.counts, strict=True)
        return [povm.on_outcomes(matrix[:count, :count]) for povm, matrix, count in pairs]

    def _on_outcomes(self, operation: Operation) -> dict[Support, np.ndarray]:
        space, positions = self.generator.space, np.argsort(self.order).tolist()
        return {
            (positions[site],): self.povm.of(space.dimensions[site]).on_outcomes(matrix)
            for site, matrix in operation.maps(self.model.system.lattice, "", space).items()
        }

    def _initial_table(self, factor: Factor) -> tuple[Support, np.ndarray]:
        positions = np.argsort(self.order)[list(factor.sites)]
        dimensions = [self.generator.dimensions[k] for k in positions]
        table = self.povm.probabilities(factor.rho, dimensions).transpose(np.argsort(positions))
        return tuple(sorted(positions.tolist())), np.ascontiguousarray(table)
