"""The terms of a system grouped by their dependence on time, and the weight of each group."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lightning_oqs.errors import InputError
from lightning_oqs.physics.model.envelopes import Envelope, Pulse, sampler
from lightning_oqs.physics.model.shared_jumps import SharedJump
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import OperatorSum, by_support, support_of
from lightning_oqs.schema import ROUND_OFF

_HERMITIAN_WITHIN = 1e-9


class Variation(NamedTuple):
    """A weight x = (c - `centre`) / `spread` that differs between the members of a family.

    Attributes:
        formula: Its real part is c, or its imaginary part if `is_imaginary`.
        sites: Those whose own draws the formula takes, or none if all its parameters are shared.
        least: The least x in a scan, after a rough average over any random parameters.
    """

    formula: str
    sites: tuple[int, ...]
    is_imaginary: bool
    centre: float
    spread: float
    least: float


class Drive(NamedTuple):
    """The terms that share an envelope f. Each jump operator includes the root of its rate.

    Terms that add up to A + iB, with A and B Hermitian, give Re f · A - Im f · B to H. Those are
    two drives. The rest, i (Im f · A + Re f · B), must cancel against the conjugate terms.

    Attributes:
        skew: B, in the first of those two drives.
        imaginary: Whether this is the second of them, whose weight is Im f.
        shared: The rate matrix, if there is one. `jumps` then holds only its diagonal.
        variation: A further weight x on these terms, which then add to the fixed drive of the same
            `key`. With x = 1 the sum is at its largest, so that is what `Weights` stands for.
    """

    key: str
    envelope: Envelope | None
    hamiltonian: OperatorSum
    jumps: list[OperatorSum]
    skew: OperatorSum = {}
    imaginary: bool = False
    shared: SharedJump | None = None
    variation: Variation | None = None

    @property
    def least_weight(self) -> float:
        """The x with which a rate counts towards the damping of errors."""
        return self.variation.least if self.variation else 1.0

    def independent_jumps(self, space: Space) -> list[OperatorSum]:
        """Jump operators that make the whole dissipator. They may act on any number of sites."""
        return self.shared.independent_jumps(space) if self.shared else self.jumps


class Weights:
    """Evaluates the envelopes, and refuses values that make a rate negative or H not Hermitian.

    The weight of a drive is the factor on its terms at a time: the real or imaginary part of its
    envelope, or 1 if it has none.

    The anti-Hermitian part of H has the coefficients Mx, where x holds the real and imaginary
    parts of the envelopes. With M = QR, its norm is ‖Rx‖, so only the small matrix R is kept.

    Attributes:
        varying: One drive for each envelope.
    """

    def __init__(self, drives: Sequence[Drive]) -> None:
        self._drives = drives
        self.varying = [
            d for d in drives if d.envelope is not None and not (d.imaginary or d.variation)
        ]
        self._samplers = [sampler(d.envelope, f"system.{d.key}.envelope") for d in self.varying]
        numbers = {drive.key: k for k, drive in enumerate(self.varying)}
        self._columns = [numbers.get(drive.key, -1) for drive in drives]
        self._imaginary = np.array([drive.imaginary for drive in drives], dtype=bool)
        self._rates = np.array([d.key.startswith("jumps") for d in self.varying], dtype=bool)
        functions = [d for d in self.varying if not isinstance(d.envelope, Pulse)]
        strings = list({s for d in functions for s in (*d.hamiltonian, *d.skew)})
        parts = [d.skew for d in self.varying] + [d.hamiltonian for d in self.varying]
        matrix = np.array([[part.get(s, 0) for part in parts] for s in strings], dtype=float)
        self._skew = np.linalg.qr(matrix).R.T if strings else np.zeros((len(parts), 0))

    def __call__(self, time: float) -> np.ndarray:
        """The weight of each drive."""
        return self.of(self.envelopes(np.array([time])))[0]

    def of(self, envelopes: np.ndarray, constant: float = 1.0) -> np.ndarray:
        """`[times, drives]`, from the values of the envelopes. Other drives get `constant`."""
        values = np.c_[envelopes, np.full(len(envelopes), constant)][:, self._columns]
        return np.where(self._imaginary, values.imag, values.real)

    def envelopes(self, times: np.ndarray) -> np.ndarray:
        """`[times, envelopes]`, complex."""
        values = np.zeros((len(times), len(self.varying)), dtype=complex)
        for k, sample in enumerate(self._samplers):
            values[:, k] = sample(times)
        if self.varying:
            self._check_rates(times, values)
            self._check_hermitian(times, values)
        return values

    def _check_rates(self, times: np.ndarray, values: np.ndarray) -> None:
        slack = ROUND_OFF * np.abs(values).max(0, initial=1)
        wrong = self._rates & ((values.real < -slack) | (np.abs(values.imag) > slack))
        for row, k in np.argwhere(wrong)[:1]:
            raise InputError(
                f"system.{self.varying[k].key}.envelope is {_shown(values[row, k])} at time "
                f"{times[row]:g}; keep a rate real, and at or above 0"
            )

    def _check_hermitian(self, times: np.ndarray, values: np.ndarray) -> None:
        factors, sizes = np.c_[values.real, values.imag], np.linalg.norm(self._skew, axis=1)
        slack = _HERMITIAN_WITHIN * np.tile(np.abs(values).max(0, initial=1), 2) @ sizes
        left = factors @ self._skew
        for row in np.flatnonzero(np.linalg.norm(left, axis=1) > slack)[:1]:
            k = int(np.argmax(factors[row] * (self._skew @ left[row]))) % len(self.varying)
            raise InputError(
                f"system.{self.varying[k].key}: with its envelope, {_shown(values[row, k])} at "
                f"time {times[row]:g}, H is not Hermitian; add the conjugate term with the "
                "conjugate envelope"
            )


def _shown(value: complex) -> str:
    return f"{value:g}" if value.imag else f"{value.real:g}"


def rates_by_site(drives: Sequence[Drive], space: Space) -> tuple[np.ndarray, np.ndarray]:
    """Two arrays `[drives, n]` of rates, for each drive at weight 1.

    The first is each site's *field*: the range of the eigenvalues of its own terms of H, which for
    a spin in h·σ is the precession frequency 2|h|. The second adds up all else that acts on the
    site: that range for each coupling, the `jump_rate` of each jump, and the couplings of a rate
    matrix.
    """
    fields, others = np.zeros((2, len(drives), space.size))
    for k, drive in enumerate(drives):
        for sites, operator in by_support(drive.hamiltonian).items():
            rates = fields if len(sites) == 1 else others
            rates[k, list(sites)] += _range(operator, sites, space)
        for jump in drive.jumps:
            others[k, list(support_of(jump))] += jump_rate(jump, space)
        if drive.shared:
            others[k] += drive.shared.couplings(space).sum(1)
    return fields, others


def jump_rate(jump: OperatorSum, space: Space) -> float:
    """2 Σ|c|² of its coefficients. On larger sites it is at least ‖Γ‖², the fastest decay."""
    rate, sites = 2 * sum(abs(c) ** 2 for c in jump.values()), support_of(jump)
    if all(space.dimensions[site] == 2 for site in sites):
        return rate
    return max(rate, float(np.linalg.norm(space.matrix_of(jump, sites), 2)) ** 2)


def _range(operator: OperatorSum, sites: Sequence[int], space: Space) -> float:
    """Pauli strings have the eigenvalues ±1, so on qubits a bound needs no diagonalisation."""
    if any(space.dimensions[site] > 2 for site in sites):
        return float(np.ptp(np.linalg.eigvalsh(space.matrix_of(operator, sites))))
    sizes = list(map(abs, operator.values()))
    return 2 * (math.hypot(*sizes) if len(sites) == 1 else sum(sizes))
