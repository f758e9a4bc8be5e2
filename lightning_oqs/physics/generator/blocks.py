"""The generator L of dp/dt = L p, as dense blocks on a few sites each."""

import math
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lightning_oqs.physics.generator.frame import Frame
from lightning_oqs.physics.generator.interaction_picture import Blocks, InteractionPicture, Support
from lightning_oqs.physics.model.drives import Drive, Weights, jump_rate, rates_by_site
from lightning_oqs.physics.model.formulas import VaryingWeights
from lightning_oqs.physics.model.periods import mean_weights
from lightning_oqs.physics.model.shared_jumps import SharedJump, dissipator
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites import strings
from lightning_oqs.physics.sites.povm import Povm, SitePovm


class TermFactors(NamedTuple):
    """Factors on the frequencies of one-site terms, of couplings and of jumps, in their sum Ω."""

    fields: float = 1.0
    couplings: float = 1.0
    jumps: float = 1.0


EQUAL_FACTORS = TermFactors()
# With more partners for each spin than a square lattice with diagonals has, the range is long.
MOST_PARTNERS = 8


class Generator:
    """L(t) = Σ_drives weight(t) Σ_supports block, with block[a, b] = Tr(M_a 𝓛(N^b)) (Eq. 3).

    Spins are numbered by their position in `order`, the sequence in which the network reads them.

    In a family, L is a sum of *summands*. The first holds the fixed drives. Each other one holds
    at most one varying drive on each support, whose block has the further weight x of the member.

    Attributes:
        dimensions: The number of levels at each position, and `counts` that of the outcomes.
        weights: Gives the weight of each drive at a time.
        parts: For each drive, its blocks by support. A block has a row for each outcome of these.
        supports: Every support that has a block, each sorted.
        frame: The frame in which the network holds the state, or None for the laboratory's.
        varying_weights: Gives the weight x of each drive, for members of the `family`.
        varied: For each summand after the first, the number of its drive on each of its supports.
    """

    def __init__(
        self,
        system: System,
        povm: Povm,
        order: Sequence[int] | None = None,
        drives: list[Drive] | None = None,
    ) -> None:
        """`drives` saves the work of `system.drives()`, if the caller has them."""
        self.size, self.drives = system.size, drives or system.drives()
        self.weights = Weights(self.drives)
        self.driven = bool(self.weights.varying)
        self.space, self.povm = system.space, povm
        self._fields = rates_by_site(self.drives, self.space)[0]
        self.order = list(range(self.size) if order is None else order)
        self.dimensions = [self.space.dimensions[site] for site in self.order]
        self.counts = [d * d for d in self.dimensions]
        self._known: dict[tuple[bool, Support, bytes], np.ndarray] = {}
        self._scales = np.zeros((len(self.drives), self.size, len(EQUAL_FACTORS)))
        self.parts = [self._blocks(d, s) for d, s in zip(self.drives, self._scales, strict=True)]
        self.supports = sorted({support for part in self.parts for support in part})
        self.frame: Frame | None = None
        self.family = system.family()
        self.varying_weights = VaryingWeights(self.family, self.drives)
        self.varied = _without_overlaps(self.drives, self.parts)
        self._least_weights = np.array([drive.least_weight for drive in self.drives])
        self._is_varied = np.array([bool(drive.variation) for drive in self.drives], dtype=bool)
        self._summands = self._by_summand(self.parts)

    def set_frame(self, rotations: np.ndarray | None, is_rotating: bool) -> None:
        """Use a frame that starts from `rotations`, or from the laboratory's."""
        if rotations is None:
            rotations = np.tile(np.eye(max(self.counts) - 1), (self.size, 1, 1))
        self.frame = Frame(self.drives, self.order, self.dimensions, rotations, is_rotating)
        follows = [is_rotating and not (drive.jumps or drive.variation) for drive in self.drives]
        parts = [
            {s: b for s, b in part.items() if len(s) > 1 or not is_followed}
            for is_followed, part in zip(follows, self.parts, strict=True)
        ]
        self._pictures = [
            InteractionPicture(self.frame, self.povm, own) for own in self._by_summand(parts)
        ]

    def rotate(self, rotations: dict[int, np.ndarray]) -> None:
        """Rotate these spins now, by rotating the frame in which their state is held."""
        assert self.frame is not None
        now, time = self.frame.rotations.copy(), self.frame.time
        for position, rotation in rotations.items():
            own = position, slice(len(rotation))
            now[own] = rotation @ now[own]
        self.set_frame(now, self.frame.is_rotating)
        self.frame.time = time

    def counts_at(self, support: Support) -> tuple[int, ...]:
        return tuple(self.counts[position] for position in support)

    def povms_at(self, support: Sequence[int]) -> list[SitePovm]:
        return [self.povm.of(self.dimensions[position]) for position in support]

    @property
    def in_rotating_frame(self) -> bool:
        return self.frame is not None and self.frame.is_rotating

    @property
    def summands(self) -> range:
        """The indices of the summands of L. A single system has only the summand 0."""
        return range(len(self._summands))

    def blocks_at(self, time: float, duration: float, summand: int = 0) -> Blocks:
        """duration · L(time), in the network's frame."""
        weights = duration * self.weights(time)
        if self.frame is None:
            return self.blocks(weights, summand)
        blocks = self._zeros(summand)
        self._pictures[summand].add(blocks, self.frame.of_classes(time)[None], weights[None])
        return blocks

    def integral(self, spans: Sequence[tuple[float, float, float]], summand: int = 0) -> Blocks:
        """Σ factor · ∫ L dt in the rotating frame, for each (start, end, factor)."""
        blocks = self._zeros(summand)
        for start, end, factor in spans:
            times, rotations, weights = self._along(start, end)
            simpson = np.r_[1, np.resize([4, 2], len(times) - 2), 1] * (times[1] - start) / 3
            self._pictures[summand].add(blocks, rotations, factor * simpson[:, None] * weights)
        return blocks

    def second_order(self, start: float, end: float) -> float:
        """‖L‖ ‖A‖ of `InteractionPicture.norms`, at the worst spin."""
        along = self._along(start, end)
        return float(np.sum([one.norms(*along) for one in self._pictures], 0).prod(0).max())

    def parts_by_term(self) -> dict[int, Blocks]:
        """`parts`, joined where drives differ only in the sites whose draws they take.

        Those draws are equally distributed, so a symmetry of these blocks holds on average. Each is
        listed under the number of its first drive.
        """
        joined: dict[int, Blocks] = defaultdict(dict)
        firsts: dict[object, int] = {}
        for number, (drive, part) in enumerate(zip(self.drives, self.parts, strict=True)):
            variation = drive.variation._replace(sites=()) if drive.variation else number
            blocks = joined[firsts.setdefault((drive.key, drive.imaginary, variation), number)]
            blocks |= {s: blocks[s] + block if s in blocks else block for s, block in part.items()}
        return joined

    def _by_summand(self, parts: list[Blocks]) -> list[list[Blocks]]:
        """For each summand, what it has of the `parts` of each drive."""
        summands = [[{} if d.variation else p for d, p in zip(self.drives, parts, strict=True)]]
        for drives in self.varied:
            summands.append([{} for _ in parts])
            for support, drive in drives.items():
                summands[-1][drive][support] = parts[drive][support]
        return summands

    def _zeros(self, summand: int) -> Blocks:
        supports = self.varied[summand - 1] if summand else self.supports
        return {
            support: np.zeros((math.prod(self.counts_at(support)),) * 2) for support in supports
        }

    def _along(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        assert self.frame is not None
        times, rotations = self.frame.path(start, end)
        # An envelope may jump at either end.
        margin = min(max(1e-9 * (end - start), 1e-13 * abs(end)), (end - start) / 4)
        inside = times.clip(start + margin, end - margin)
        return times, rotations, self.weights.of(self.weights.envelopes(inside))

    def blocks(self, weights: np.ndarray, summand: int = 0) -> Blocks:
        """The blocks of L in the laboratory, for these weights of the drives."""
        blocks = self._zeros(summand)
        for weight, part in zip(weights, self._summands[summand], strict=True):
            for support, block in part.items():
                blocks[support] += weight * block
        return blocks

    @cached_property
    def is_long_range(self) -> bool:
        return are_long_range(sum(len(s) == 2 for s in self.supports), self.size)

    def strengths(self, weights: np.ndarray) -> np.ndarray:
        """`[n, n]`: the size of the terms on each pair of spins alone, in an arbitrary unit."""
        strengths = np.zeros((self.size, self.size))
        for weight, part in zip(np.abs(weights), self.parts, strict=True):
            for support, block in part.items():
                if len(support) == 2:
                    strengths[support] += weight * np.linalg.norm(block)
        return strengths + strengths.T

    def frequencies(self, weights: np.ndarray, factors: TermFactors = EQUAL_FACTORS) -> np.ndarray:
        """For each spin, a bound on the frequencies and rates of the terms that touch it."""
        return np.abs(weights) @ (self._scales @ factors)

    def fastest_field(self, weights: np.ndarray) -> float:
        """A bound on the frequency at which any spin precesses in its own field."""
        return float((np.abs(weights) @ self._fields).max())

    def fastest_frequency(self, time: float, factors: TermFactors = EQUAL_FACTORS) -> float:
        return self.fastest_for(self.weights(time), factors)

    def fastest_for(self, weights: np.ndarray, factors: TermFactors) -> float:
        """Ω, the largest of the `frequencies`. A rotating frame leaves out the fixed fields."""
        if not self.in_rotating_frame:
            return float(self.frequencies(weights, factors).max())
        varied = self.frequencies(weights * self._is_varied, TermFactors(factors.fields, 0, 0))
        return float((self.frequencies(weights, factors._replace(fields=0)) + varied).max())

    def decay_rate(self, time: float) -> float:
        """γ, the sum of the jump rates at a spin, averaged over the spins. In a scan, its least.

        A site of d levels counts with 1 / (d - 1) of its fastest rate. For a lossy boson that is
        the rate at which ⟨n⟩ decays.
        """
        return self._decay_rate(self.weights(time))

    @cached_property
    def steady_decay_rate(self) -> float:
        """The `decay_rate` of constant terms, or its mean over the period of periodic ones."""
        return self._decay_rate(mean_weights(self.drives))

    def _decay_rate(self, weights: np.ndarray) -> float:
        weights = np.abs(weights) * self._least_weights
        rates = weights @ self._scales[..., 2] / np.subtract(self.dimensions, 1)
        return max(float(rates.mean()), 0.0)

    def _blocks(self, drive: Drive, scales: np.ndarray) -> Blocks:
        position = {site: k for k, site in enumerate(self.order)}
        blocks: Blocks = {}
        for operator in [*strings.by_support(drive.hamiltonian).values(), *drive.jumps]:
            support = tuple(sorted(position[site] for site in strings.support_of(operator)))
            matrix = self.space.matrix_of(operator, [self.order[k] for k in support])
            if drive.jumps:
                scales[list(support), 2] += jump_rate(operator, self.space)
            else:
                scales[list(support), int(len(support) > 1)] += np.ptp(np.linalg.eigvalsh(matrix))
            key = (bool(drive.jumps), self.counts_at(support), matrix.tobytes())
            if key not in self._known:
                self._known[key] = self._in_povm(superoperator(matrix, bool(drive.jumps)), support)
            block = self._known[key]
            blocks[support] = blocks[support] + block if support in blocks else block
        if drive.shared:
            blocks |= self._shared_blocks(drive.shared)
            scales[:, 1] += drive.shared.couplings(self.space).sum(1)[self.order]
        return blocks

    def _shared_blocks(self, shared: SharedJump) -> Blocks:
        rates = np.triu(shared.rates[np.ix_(self.order, self.order)], 1)
        units: dict[object, list[np.ndarray]] = {}
        known: dict[object, np.ndarray] = {}
        blocks: Blocks = {}
        for pair in map(tuple, np.argwhere(rates).tolist()):
            sites, rate = [self.order[k] for k in pair], rates[pair]
            if (kinds := tuple(self.space.sites[site] for site in sites)) not in units:
                both = shared.pair_superoperators(self.space, sites)
                units[kinds] = [self._in_povm(one, pair) for one in both]
            if (kinds, rate) not in known:
                known[kinds, rate] = rate.real * units[kinds][0] + rate.imag * units[kinds][1]
            blocks[pair] = known[kinds, rate]
        return blocks

    def _in_povm(self, superoperator: np.ndarray, support: Support) -> np.ndarray:
        tensor = superoperator.reshape([self.dimensions[k] for k in support] * 4)
        for done, povm in enumerate(self.povms_at(support)):
            tensor = np.tensordot(tensor, povm.frame, ([0, len(support) - done], [2, 1]))
        for done, povm in enumerate(self.povms_at(support)):
            tensor = np.tensordot(tensor, povm.dual_frame, ([0, len(support) - done], [1, 2]))
        return np.ascontiguousarray(tensor.real).reshape(superoperator.shape)


def _without_overlaps(drives: list[Drive], parts: list[Blocks]) -> list[dict[Support, int]]:
    """The first varying drive on each support, then the second on each that has two, and so on."""
    on_support: dict[Support, list[int]] = defaultdict(list)
    for number, (drive, part) in enumerate(zip(drives, parts, strict=True)):
        for support in part if drive.variation else ():
            on_support[support].append(number)
    most = max(map(len, on_support.values()), default=0)
    return [{s: own[k] for s, own in on_support.items() if k < len(own)} for k in range(most)]


def are_long_range(pairs: int, size: int) -> bool:
    """Whether a spin is coupled to so many others that they are better treated all at once."""
    return 2 * pairs > MOST_PARTNERS * size


def superoperator(matrix: np.ndarray, is_jump: bool) -> np.ndarray:
    """-i[H, ρ] or Γ ρ Γ† - ½{Γ†Γ, ρ}, as a matrix that acts on ρ flattened row by row."""
    if is_jump:
        return dissipator(matrix, matrix)
    one = np.eye(len(matrix))
    return -1j * (np.kron(matrix, one) - np.kron(one, matrix.T))
