"""Every key of a config outside `trainer`."""

import contextlib
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    AfterValidator,
    Field,
    PlainValidator,
    ValidationInfo,
    field_validator,
    model_validator,
)

from lightning_oqs.config.families import check_all_members_relax, check_family
from lightning_oqs.physics.generator.table import MAX_TABLE_SPINS, MAX_TABLE_STATES
from lightning_oqs.physics.model.drives import Weights
from lightning_oqs.physics.model.periods import mean_weights, period_of
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.observable import Observable, named_quantities
from lightning_oqs.schema import (
    ROUND_OFF,
    Count,
    Flag,
    Integer,
    Lowered,
    Many,
    Positive,
    Real,
    Spec,
    brief,
    to_integer,
)

# The columns of observables.csv that follow the observables.
DIAGNOSTICS = ("loss", "network_error", "misfit", "drift", "negativity", "step", "stage")
Times = Annotated[Many[Real], AfterValidator(lambda t: sorted(set(t)))]

Accuracy = Annotated[Real, Field(ge=0.01, le=1000)]

_ENVELOPE_PROBES = 1001
_MAX_ACCURACY = 16.0
_ACCURACY_FACTOR = 4


def _read_class_name(value: Any) -> str:
    """A built-in name in either case, `module.Class`, or such a class itself."""
    name = f"{value.__module__}.{value.__qualname__}" if isinstance(value, type) else value
    if not (isinstance(name, str) and all(map(str.isidentifier, name.strip().split(".")))):
        raise ValueError(
            f"{brief(value)} names no class; use a built-in name, or module.Class for a class at "
            "the top level of a module"
        )
    return name.strip() if "." in name else name.strip().lower()


ClassName = Annotated[str, PlainValidator(_read_class_name)]


def _read_window(value: Any) -> int | str | None:
    if value is None or (isinstance(value, str) and value.strip().lower() == "all"):
        return value and "all"
    with contextlib.suppress(ValueError):
        if to_integer(value) >= 1:
            return to_integer(value)
    raise ValueError(f"{brief(value)} is no window; give a number of couplings from 1, or `all`")


class TimeSettings(Spec):
    """The span of a run, and its steps.

    Attributes:
        start: The time of the initial state. It may be negative.
        end: The last time. Dynamics needs it.
        step: A fixed time step, the paper's 2τ. It is cut into pieces where an envelope needs
            that. By default the step adapts.
        outputs: Times at which the results must have a row, in any spacing.
        keep: Times whose states are kept as checkpoints.

    Example:
        >>> import lightning_oqs as oqs
        >>> oqs.TimeSettings(end="2*pi", keep=1).keep
        [1.0]
    """

    start: Real = 0.0
    end: Real | None = None
    step: Positive | None = None
    outputs: Times = []
    keep: Times = []

    def round_off(self, time: float) -> float:
        """The distance within which another time counts as equal to `time`."""
        return ROUND_OFF * max(abs(time), abs(self.start))


class NetworkSettings(Spec):
    """The network that holds the state. The defaults follow from the physics.

    It gives the probability of each spin's measurement outcome, from the outcomes of the spins
    that are read before it: p(a) = Π p(aₖ | a₁ … aₖ₋₁).

    Attributes:
        kind: `lattice`, `paper`, or `module.Class` for a network of your own. By default the
            paper's network goes with its solver.
        layers: The number of attention layers, in each of which a spin gathers information from
            earlier ones. More than 1 is much slower.
        width: How many numbers the network computes for each spin, in multiples of 8. At
            `accuracy: 1` it is 32 to 48, depending on the task, the size and the disorder.
        strings: 0 reads the lattice row by row. With 1, 2, 4 or 8, the state is an average over
            that many snakes, reading orders that turn back at each edge. The system must look the
            same along each of them.
        window: By default a spin's conditional depends on all earlier spins, of which the most
            distant are pooled in a large system. `all` pools none. A number keeps only the spins
            that are up to this many couplings away, which can lose long-range order.

    Example:
        >>> import lightning_oqs as oqs
        >>> oqs.NetworkSettings(window="all").window
        'all'
    """

    kind: ClassName | None = None
    layers: Annotated[Count, Field(le=16)] = 1
    width: Annotated[Count, Field(le=1024)] | None = None
    strings: Integer = 0
    window: Annotated[int | str | None, PlainValidator(_read_window)] = None


class SolverSettings(Spec):
    """How a time step is solved. The defaults follow from the physics and from `accuracy`.

    Attributes:
        method: `regression`, the `paper`'s L1 cost with Adam, or `module.Class` for your own.
        povm: The measurement of four outcomes that turns ρ into probabilities: `cube`, `blurred`,
            `tetrahedral` or `pauli4`. By default it suits the initial state and the couplings.
        path: `table` sums over all outcomes of up to 10 spins, or 1,024 states, and `sampled` draws
            some at random. By default the size decides.
        samples: Samples drawn at once, over all devices. For `regression`, those of a whole step.
        iterations: Updates of the network in a time step. By default their number adapts to the
            misfit.
        learning_rate: The peak learning rate, which sets the size of such an update.
        measurement_samples: Samples for each row of observables, over all devices.

    Example:
        >>> import lightning_oqs as oqs
        >>> oqs.SolverSettings(path="sampled").path  # a small system, solved as a large one is
        'sampled'
    """

    method: ClassName = "regression"
    povm: Annotated[Literal["cube", "blurred", "tetrahedral", "pauli4"] | None, Lowered] = None
    path: Annotated[Literal["table", "sampled"] | None, Lowered] = None
    samples: Annotated[Count, Field(ge=16, le=10**9)] | None = None
    iterations: Annotated[Count, Field(le=10**6)] | None = None
    learning_rate: Positive | None = None
    measurement_samples: Annotated[Count, Field(ge=16, le=10**9)] | None = None


Method = Literal["evolution", "variational", "variational_evolution", "interpolated", "fixed_point"]


class SteadySettings(Spec):
    """The search for a steady state, the solution of Lρ = 0.

    Attributes:
        method: `evolution` takes time steps until the observables are stationary. `variational`
            minimises the L1 norm of dp/dt, and `variational_evolution` does the two in turn.
            `interpolated` and `fixed_point` minimise the costs C1 and C2 of the paper's supplement.
        iterations: Updates of the network on a variational cost, or over the ramp of C1.
        mixing: The λ of C2, for `fixed_point`.
        tolerance: The drift of the observables at which evolution counts as converged.
        max_steps: Time steps after which evolution ends with a warning. A periodic system first
            completes its period, and measures one more.

    Example:
        >>> import lightning_oqs as oqs
        >>> oqs.SteadySettings(max_steps=3000).method
        'evolution'
    """

    method: Annotated[Method, Lowered] = "evolution"
    iterations: Annotated[Count, Field(le=10**7)] = 500
    mixing: Annotated[Positive, Field(le=1)] = 0.9
    tolerance: Positive = 0.002
    max_steps: Count = 1000


class Config(Spec):
    """A whole job, with the keys of a YAML config. `sweep` and `TimeStep` take one.

    Attributes:
        system: The physics.
        task: `dynamics` or `steady_state`.
        time: The span of a dynamics run, and its steps.
        observables: What to measure besides the standard columns, such as sx, sy and sz.
        accuracy: Trades time for error. A higher value is slower and more accurate.
        tolerance: The error to reach in every observable, by runs of ever higher `accuracy`.
        max_accuracy: The budget of `tolerance`: no run goes beyond this `accuracy`.
        companion: Estimate the errors from a cheap second run, the companion run. Without it they
            are lower bounds.
        exact: Also solve the system with QuTiP, and draw its curves. For up to 10 spins, or 1,024
            states.
        network: The network that holds the state.
        solver: How a time step is solved.
        steady: The search for a steady state.

    Example:
        >>> import lightning_oqs as oqs
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps={"op": "-", "rate": 1}, initial="up")
        >>> oqs.Config(system=atom, time={"end": 2}).task
        'dynamics'
    """

    system: System
    task: Annotated[Literal["dynamics", "steady_state"], Lowered] = "dynamics"
    time: TimeSettings = TimeSettings()
    observables: Many[Observable] = []
    accuracy: Accuracy = 1.0
    tolerance: Positive | None = None
    max_accuracy: Accuracy = _MAX_ACCURACY
    companion: Flag = True
    exact: Flag = False
    network: NetworkSettings = NetworkSettings()
    solver: SolverSettings = SolverSettings()
    steady: SteadySettings = SteadySettings()

    @property
    def on_table(self) -> bool:
        """Whether the run takes the table path, on which sums run over all outcomes."""
        is_small = self.system.space.dimension <= MAX_TABLE_STATES and not self.system.varies
        return self.solver.path != "sampled" and is_small

    @property
    def comes_to_rest(self) -> bool:
        """Whether the run seeks a state that is constant, and not a cycle or a trajectory."""
        terms = *self.system.hamiltonian, *self.system.jumps
        return self.task == "steady_state" and all(term.envelope is None for term in terms)

    @property
    def next_accuracy(self) -> float | None:
        """The accuracy of the next run if this one misses `tolerance`, or None if none follows."""
        if self.tolerance is None or self.accuracy >= self.max_accuracy:
            return None
        return min(_ACCURACY_FACTOR * self.accuracy, self.max_accuracy)

    @property
    def network_kind(self) -> str:
        return self.network.kind or ("paper" if self.solver.method == "paper" else "lattice")

    @field_validator("observables")
    @classmethod
    def _read_matrices(cls, given: list[Observable], info: ValidationInfo) -> list[Observable]:
        if (system := info.data.get("system")) is None:  # It has its own error.
            return given
        return [observable.on(system, f"[{k}]") for k, observable in enumerate(given)]

    @model_validator(mode="after")
    def _check(self) -> Self:
        named = named_quantities(self.system, self.observables, ("time", *DIAGNOSTICS))
        if self.system.varies:
            check_family(self.system, dict(self), list(named))
        if self.task == "dynamics":
            self._check_dynamics()
        else:
            self._check_steady()
        try:
            self.system.factors(self.time.start)
        except ValueError as error:
            raise ValueError(f".system.{str(error).removeprefix('system').lstrip('.')}") from None
        self._check_network()
        self._check_levels()
        self._check_tolerance()
        dense = {"solver.path: table": self.solver.path == "table", "exact: true": self.exact}
        for key, asked in dense.items():
            if asked and self.system.space.dimension > MAX_TABLE_STATES:
                raise ValueError(
                    f".{key} takes up to {MAX_TABLE_SPINS} spins, or {MAX_TABLE_STATES} states, "
                    f"not {self.system.space.describe()}; remove it"
                )
        return self

    def _check_dynamics(self) -> None:
        start, end = self.time.start, self.time.end
        if end is None:
            raise ValueError(".time.end: dynamics needs it; add `time: {end: 2.0}`")
        if end <= start + 1000 * self.time.round_off(end):
            raise ValueError(
                f".time.end: {end:g} must be greater than time.start, {start:g}; raise it"
            )
        times = {"time.outputs": self.time.outputs, "time.keep": self.time.keep}
        for key, listed in times.items():
            for time in listed:
                if time > end + self.time.round_off(end):
                    raise ValueError(f".{key}: {time:g} is after time.end, {end:g}; remove it")
        for k, operation in enumerate(self.system.operations):
            times[f"system.operations[{k}].time"] = operation.time
        for key, listed in times.items():
            if (time := min(listed, default=start)) < start - self.time.round_off(start):
                raise ValueError(f".{key}: {time:g} is before time.start, {start:g}; remove it")
        if self.steady != SteadySettings():
            raise ValueError(".steady: these keys need `task: steady_state`; remove them")
        for member in self.system.examples():
            Weights(member.drives()).envelopes(np.linspace(start, end, _ENVELOPE_PROBES))

    def _check_steady(self) -> None:
        drives = self.system.drives()
        if not mean_weights(drives)[[bool(drive.jumps) for drive in drives]].any():
            raise ValueError(
                ".system.jumps: with no jump of positive rate nothing relaxes to a steady state; "
                "add one, or use `task: dynamics`"
            )
        check_all_members_relax(self.system, drives)
        if self.system.operations:
            raise ValueError(
                ".system.operations: a steady state has no times for them; use `task: dynamics`"
            )
        if period_of(drives) and self.steady.method != "evolution":
            raise ValueError(
                f".steady.method: {self.steady.method} needs constant terms, and this system is "
                "periodic; remove the key"
            )
        for key in ("start", "end", "outputs", "keep"):
            if (value := getattr(self.time, key)) != getattr(TimeSettings(), key):
                raise ValueError(
                    f".time.{key}: {value} is for dynamics; remove it for a steady state"
                )

    def _check_tolerance(self) -> None:
        if self.tolerance is None and self.max_accuracy != _MAX_ACCURACY:
            raise ValueError(
                f".max_accuracy: {self.max_accuracy:g} is the budget of `tolerance`; add that key"
            )
        if self.tolerance is not None and not self.companion:
            raise ValueError(
                ".companion: false leaves no error estimate for `tolerance`; remove one of the two"
            )

    def _check_levels(self) -> None:
        """The paper's method and a user's network are written for four outcomes."""
        given = {
            "solver.method": self.solver.method if self.solver.method == "paper" else None,
            "network.kind": None if self.network_kind == "lattice" else self.network_kind,
            "solver.povm": None if self.solver.povm == "blurred" else self.solver.povm,
        }
        for key, value in given.items():
            if value and not self.system.space.has_only_qubits:
                raise ValueError(
                    f".{key}: {value} needs sites of two levels, and the system has "
                    f"{self.system.space.describe()}; remove the key"
                )

    def _check_network(self) -> None:
        strings, lattice, width = self.network.strings, self.system.lattice, self.network.width
        if strings not in (0, 1, 2, 4, 8):
            raise ValueError(f".network.strings: {strings} is not one of 0, 1, 2, 4 and 8")
        if strings and not (lattice.is_box and len(lattice.shape) == 2):
            raise ValueError(
                f".network.strings: snakes need a plane box, not {lattice.describe()}; use 0"
            )
        if self.network.window and self.network_kind != "lattice":
            raise ValueError(
                f".network.window: {self.network.window} is for the `lattice` network; remove it"
            )
        if self.network_kind == "lattice" and width and width % 8:
            raise ValueError(
                f".network.width: {width} must be a multiple of 8, the width of an attention head"
            )
