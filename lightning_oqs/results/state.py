"""A stored state, to be measured after its run."""

import copy
from collections.abc import Callable, Sequence
from functools import cached_property, partial, reduce
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import torch

from lightning_oqs import ranks
from lightning_oqs.errors import InputError, reading, warn
from lightning_oqs.measuring.expectations import Estimates, Expectations
from lightning_oqs.networks.distribution import Prior
from lightning_oqs.physics.generator.table import MAX_TABLE_SPINS, MAX_TABLE_STATES, rotated
from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.model.formulas import VaryingWeights
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.derived_columns import check_reduced
from lightning_oqs.physics.observables.entanglement import Reduced, nearest_state
from lightning_oqs.physics.observables.observable import Observable, named_quantities
from lightning_oqs.physics.observables.quantities import Column, Quantity
from lightning_oqs.precision import full_precision
from lightning_oqs.results import positivity
from lightning_oqs.results.bitstrings import Detector, Members, Request
from lightning_oqs.results.readout import StoredNetwork
from lightning_oqs.schema import as_many, read_spec, to_integer, to_matrix, to_seed
from lightning_oqs.storage.folder import open_checkpoint
from lightning_oqs.storage.migrations import migrate

if TYPE_CHECKING:
    from qutip import Qobj

_LEAST_SAMPLES = 16
_DEFAULT_SAMPLES = 50_000
_DRAWS_FOR_MATRIX = 1000


class Estimate(NamedTuple):
    """A value with its error. It unpacks as a pair.

    Attributes:
        value: The best estimate.
        error: The truth is within twice this in about nine cases of ten.

    Example:
        >>> import lightning_oqs as oqs
        >>> print(oqs.Estimate(value=0.25, error=0.003))
        +0.2500 ± 0.0030
    """

    value: float
    error: float

    def __str__(self) -> str:
        return f"{self.value:+.4f} ± {self.error:.4f}"


class Fidelity(NamedTuple):
    """How close two states are, from 0 to 1, as `State.fidelity` gives it.

    Attributes:
        classical: (Σ √(p q))², of their distributions of measurement outcomes.
        quantum: (Tr √(√σ ρ √σ))², of their density matrices. QuTiP's `fidelity` is its root.

    Example:
        >>> import qutip
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> state = oqs.evolve(atom, [0.1]).state()
        >>> round(state.fidelity(qutip.basis(2, 0)).quantum, 1)  # exp(-t)
        0.9
    """

    classical: float
    quantum: float


class State:
    """A stored state ρ, on which anything can be measured after its run.

    Get one from `Result.state` or `State.load`. Its errors are those of sampling alone; for the
    total error, name the observable before the run. Every method warns if it finds the state
    clearly unphysical, with an eigenvalue below -0.05 that sampling cannot explain.

    With random parameters it is the averaged state. That of a scan must be narrowed by `at`.

    Attributes:
        time: Its physical time.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> state = oqs.evolve(atom, [0.1]).state()
        >>> round(state.measure(oqs.Observable(name="n", op="N"))["n"].value, 1)  # exp(-t)
        0.9
        >>> state.reduced([0]).dims
        [[2], [2]]
    """

    def __init__(self, saved: dict[str, Any]) -> None:
        migrate(saved)
        progress = saved["oqs"]["progress"]
        if not progress["rows"]:
            raise InputError(
                "this checkpoint is from before the initial state was fitted; use another"
            )
        self.time: float = progress["time"]
        self._state, self._povm, self._rotations = network = StoredNetwork.of(saved)
        self._detector = Detector(network, saved["oqs"])
        self._system = stored_system(saved)
        self._space, self._family = self._system.space, self._system.family()
        self._fixed = self._family.read({})
        self._checked_bonds: dict[bytes, list[positivity.Finding]] = {}  # shared with `at`'s copies

    @classmethod
    def load(cls, path: str | Path) -> "State":
        """Open a checkpoint, or the last one in a run's folder."""
        return cls(open_checkpoint(path).contents)

    def at(self, /, **values: Any) -> Self:
        """The state for these values of scanned or random parameters, as in `at(g=2.0)`.

        Any value within a range will do. A parameter with `each` takes a list, as in `System.at`.
        The state stays averaged over the random parameters that are left out.
        """
        state, fixed = copy.copy(self), self._family.read(values)
        state._fixed = np.where(np.isnan(fixed), self._fixed, fixed)
        return state

    def measure(
        self, observables: Sequence[Observable] = (), samples: int | None = None, seed: int = 0
    ) -> dict[str, Estimate]:
        """An `Estimate` for the standard columns, such as sx, and those of `observables`.

        Args:
            observables: What to measure.
            samples: How many to draw, 50,000 by default. Without it, up to 1,024 states are summed
                over all outcomes, and the errors are zero, unless a parameter is random.
            seed: Fixes the random numbers.
        """
        try:
            listed = as_many(observables)
            named = named_quantities(self._system, [read_spec(Observable, o) for o in listed])
        except ValueError as error:
            raise InputError(str(error).lstrip(".")) from None
        values, errors, findings = self._estimate(list(named.values()), samples, seed)
        findings += positivity.of_ranges(named, values, errors, self._weights, self._varying.drives)
        warn(positivity.on_unphysical_state(findings, self.time))
        return dict(zip(named, map(Estimate, values.tolist(), errors.tolist()), strict=True))

    def reduced(
        self,
        sites: int | Sequence[int],
        physical: bool = False,
        samples: int | None = None,
        seed: int = 0,
    ) -> "Qobj":
        """The density matrix of up to six sites, in the order given.

        Its trace is 1 and it has no bias from sampling, but it can have eigenvalues just below 0.

        Args:
            sites: Any sites of a system of any size.
            physical: Project it onto the nearest matrix without a negative eigenvalue.
            samples: The computing effort, as a number of samples. By default a small system is
                summed over all outcomes.
            seed: Fixes the random numbers.
        """
        import qutip

        listed, rho, _, warning = self._reduced(sites, samples, seed)
        warn(warning or positivity.on_noisy_matrix(rho, listed, samples or _DEFAULT_SAMPLES))
        dims = [[self._space.dimensions[site] for site in listed]] * 2
        return qutip.Qobj(nearest_state(rho) if physical else rho, dims=dims)

    def reduced_errors(
        self, sites: int | Sequence[int], samples: int | None = None, seed: int = 0
    ) -> np.ndarray:
        """The standard error from sampling in each entry of `reduced`."""
        *_, errors, warning = self._reduced(sites, samples, seed)
        warn(warning)
        return np.abs(errors)

    def bitstrings(
        self,
        shots: int,
        basis: str = "Z",
        flips: Sequence[float] = (0, 0),
        seed: int | None = None,
    ) -> np.ndarray:
        """`[shots, n]` integers: the results of measuring all sites at once, with 1 for up.

        A larger spin gives m + s, and any other site the number of its level. Beyond 1,024 states,
        the first call for a basis fits a second network, which takes a part of the run's time.

        It warns if the strings' means or pair correlations differ from the state's own by more
        than their error bars, or if those are large. The strings are only as good as the state. If
        that is nearly pure, an error ε on each of n sites can change how often a whole string
        occurs by the fraction nε/2.

        Args:
            shots: How many strings to draw.
            basis: X, Y or Z, the axis along which every spin is measured.
            flips: The probabilities of reading a 0 as 1, and a 1 as 0.
            seed: Fixes the random numbers. By default each call gives new strings.
        """
        request = Request.read(shots, basis, flips, seed, self._space)
        strings, warning = self._detector.strings(self._members, request)
        warn(self._on_positivity, warning)
        return strings

    def bitstring_errors(self, basis: str = "Z") -> dict[str, Estimate]:
        """How far the `bitstrings` lie from the state's own values, apart from their shot noise.

        `"means"` is the largest difference in a site's ⟨σ⟩, and `"pairs"` that in a connected
        ⟨σᵢσⱼ⟩. Each comes with the sampling error of this comparison.
        """
        found = self._detector.largest_deviations(self._members, basis)
        return {name: Estimate(*pair) for name, pair in found.items()}

    def counting_statistics(
        self,
        sites: int | Sequence[int] | None = None,
        shots: int = 100_000,
        basis: str = "Z",
        flips: Sequence[float] = (0, 0),
        seed: int | None = 0,
    ) -> Estimates:
        """The probability that 0, 1, 2, … of the `sites` are up, or of so many quanta on them.

        By default all sites count. The other arguments are those of `bitstrings`.

        Returns:
            A pair of arrays, the `values` and their `errors`. Besides the shot noise, these errors
            include an estimate of the state's own. That rests on the run's companion, if this is
            its last state, and else only on the error of the mean.
        """
        request = Request.read(shots, basis, flips, seed, self._space)
        found, warning = self._detector.counts(self._members, request, sites)
        warn(self._on_positivity, warning)
        return found

    def _reduced(
        self, sites: int | Sequence[int], samples: int | None, seed: int
    ) -> tuple[tuple[int, ...], np.ndarray, np.ndarray, str | None]:
        """The sites, their matrix, the errors of its real and imaginary parts, and any warning."""
        with reading("sites"):
            listed = [to_integer(site) for site in as_many(sites)]
            check_reduced(listed, self._system, "")
        dimension = (function := Reduced(listed, self._space)).dimension
        entries = [Quantity({}, column=Column(function, k)) for k in range(2 * dimension**2)]
        values, errors, findings = self._estimate(entries, samples, seed)
        parts = np.reshape([values, errors], (2, 2, dimension, dimension))
        rho, noise = parts[:, 0] + 1j * parts[:, 1]
        return function.sites, rho, noise, positivity.on_unphysical_state(findings, self.time)

    @full_precision()
    def _estimate(
        self, requested: list[Quantity], samples: int | None, seed: int
    ) -> tuple[np.ndarray, np.ndarray, list[positivity.Finding]]:
        """The values, their errors, and the least eigenvalues of the reduced states."""
        if samples is not None and samples < _LEAST_SAMPLES:
            raise InputError(f"samples: {samples} gives no error bar; use {_LEAST_SAMPLES} or more")
        check, count = positivity.PositivityCheck(self._system, requested), len(requested)
        quantities, state = [*requested, *check.quantities], self._state.over(self._prior)
        expectations = Expectations(quantities, self._povm, state, self._varying)
        random = ranks.random_stream(torch.device("cpu"), to_seed(seed, "seed"))
        if self._rotations is not None:
            expectations.orient(self._rotations)
        if samples is None and self._space.dimension <= MAX_TABLE_STATES and not self._is_averaged:
            member = state.drawn(1, random)
            values = expectations.exact(member.table(), self._weights, member.draws)
            errors = np.zeros_like(values)
        else:
            values, errors = expectations.sampled(
                state, samples or _DEFAULT_SAMPLES, random, self._weights
            )
        return values[:count], errors[:count], [*check.findings(values[count:], errors[count:])]

    @property
    def _is_averaged(self) -> bool:
        return bool(np.isnan(self._fixed).any())

    @property
    def _members(self) -> Members:
        return Members(self._space, self._prior, self._fixed.tobytes(), self._is_averaged)

    @property
    def _on_positivity(self) -> str | None:
        return positivity.on_unphysical_state(self._findings_on_bonds(), self.time)

    def _findings_on_bonds(self) -> list[positivity.Finding]:
        """Their check draws samples, so it is made once for each member of a family."""
        if (member := self._fixed.tobytes()) not in self._checked_bonds:
            self._checked_bonds[member] = self._estimate([], None, 0)[2]
        return self._checked_bonds[member]

    @property
    def _prior(self) -> Prior:
        for name, z in zip(self._family.scanned, self._fixed, strict=False):
            if np.isnan(z):
                raise InputError(
                    f"{name}: this state holds a whole scan; choose a value first, as in "
                    f"`state.at({name}={self._family.scanned[name].scaling[0]:g})`"
                )
        return partial(self._family.draw, fixed=self._fixed)

    @cached_property
    def _drives(self) -> list[Drive]:
        return self._system.drives()

    @cached_property
    def _weights(self) -> np.ndarray:
        return Weights(self._drives)(self.time)

    @cached_property
    def _varying(self) -> VaryingWeights:
        return VaryingWeights(self._family, self._drives)

    def to_qobj(self) -> "Qobj":
        """ρ of a small system. Its trace is 1, but it can have eigenvalues just below 0.

        An averaged state is the mean over 1,000 draws, so it is off by about 3% of their spread.
        """
        import qutip

        rho = self._povm.density_matrix(self._probabilities(), self._space.dimensions)
        warn(self._warning_for(rho))
        return qutip.Qobj(rho, dims=[list(self._space.dimensions)] * 2)

    def fidelity(self, other: "Qobj") -> Fidelity:
        """The `Fidelity` with a ket or density matrix. ρ first loses any negative eigenvalues."""
        probabilities, sigma = self._probabilities(), to_matrix(other)
        dims = getattr(other, "dims", [self._space.dimensions])
        if len(sigma) != self._space.dimension or [*dims[0]] != [*self._space.dimensions]:
            raise InputError(f"other: dims {dims} are not those of {self._space.describe()}")
        sigma = sigma @ sigma.conj().T if sigma.shape[1] == 1 else sigma
        of_other = self._povm.probabilities(sigma, self._space.dimensions)
        classical = np.sqrt(probabilities.clip(min=0) * of_other).sum() ** 2
        rho = self._povm.density_matrix(probabilities, self._space.dimensions)
        warn(self._warning_for(rho))
        overlap = _root(rho) @ _root(sigma)
        return Fidelity(float(classical), float(np.linalg.norm(overlap, "nuc") ** 2))

    def _warning_for(self, rho: np.ndarray) -> str | None:
        """The warning if ρ is unphysical.

        The bonds are checked too, since mixed spins elsewhere shrink a bond's negative eigenvalue.
        """
        findings = [*self._findings_on_bonds(), positivity.of_matrix(rho)]
        return positivity.on_unphysical_state(findings, self.time)

    @full_precision()
    def _probabilities(self) -> np.ndarray:
        """p with one axis for each site, in the lattice's order."""
        if self._space.dimension > MAX_TABLE_STATES:
            raise InputError(
                f"ρ of {self._space.describe()} is too large (the limit is {MAX_TABLE_SPINS} "
                f"spins, or {MAX_TABLE_STATES} states); use `measure`"
            )
        draws = self._prior(
            _DRAWS_FOR_MATRIX if self._is_averaged else 1, torch.Generator().manual_seed(0)
        )
        table = reduce(
            torch.add, (self._state.given(row).table().double() for row in draws[:, None])
        )
        if self._rotations is not None:
            povms = [self._povm.of(self._space.dimensions[k]) for k in self._state.order.tolist()]
            table = rotated(table, self._rotations, povms)
        table = table.view(self._state.network.outcome_space.counts)
        return (table / table.sum()).permute(self._state.order.argsort().tolist()).numpy()


def _root(rho: np.ndarray) -> np.ndarray:
    """√ρ, after negative eigenvalues are set to 0 and the trace is restored to 1."""
    weights, vectors = np.linalg.eigh(rho)
    weights = weights.clip(min=0)
    return (vectors * np.sqrt(weights / weights.sum())) @ vectors.conj().T


def stored_system(saved: dict[str, Any]) -> System:
    """The system of a checkpoint, with each envelope held constant at its last value.

    An envelope may have been a Python function, which a checkpoint cannot store.
    """
    migrate(saved)
    system: dict[str, Any] = {**saved["oqs"]["config"]["system"], "initial": "mixed"}
    values = iter(saved["oqs"]["envelopes"])
    for key in ("hamiltonian", "jumps"):
        system[key] = [
            dict(term, envelope=_held_at(complex(*next(values)[-1]))) if term["envelope"] else term
            for term in system[key]
        ]
    return System(**system)


def _held_at(value: complex) -> Callable[[float], complex]:
    return lambda time: value
