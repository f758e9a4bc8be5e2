"""Two-time correlations by the quantum regression theorem.

The network can hold only states, and Bρ is none. But Bρ is a sum of three unnormalised states,

    Bρ = Σₖ (B + cₖ) ρ (B + cₖ)† / (3 cₖ*),    cₖ = |c| exp(2πik / 3),    k = 0, 1, 2,

each of which is evolved by a run of its own. The errors grow least if |c|² = ⟨B†B⟩. A larger |c|
keeps B + cₖ far from a projector, so that its state is easy to fit. Hence |c| is `_SHIFT_OVER_SIZE`
times √⟨B†B⟩, where that root is taken to be at least `_LEAST_SIZE` ‖B‖.
"""

from collections.abc import Sequence
from typing import Any, Unpack

import numpy as np

from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites.site import lowering_name
from lightning_oqs.results.result import Result
from lightning_oqs.schema import read_spec
from lightning_oqs.studies.branches import Branches, TwoTimeKeywords, read_probe
from lightning_oqs.studies.delays import Delays
from lightning_oqs.studies.traces import Trace, weighted_sum

_SHIFT_OVER_SIZE = 1.5
_LEAST_SIZE = 0.1  # of the norm of B

_OnSite = tuple[np.ndarray, int]


def two_time_correlation(
    system: System,
    delays: Delays,
    a: tuple[Any, int | Sequence[int]] = ("+", 0),
    b: tuple[Any, int] | None = None,
    after: float | None = None,
    **settings: Unpack[TwoTimeKeywords],
) -> Result:
    """⟨A(t + τ) B(t)⟩ = Tr[A exp(Lτ) (B ρ(t))], as QuTiP's `correlation_2op_1t` defines it.

    It takes one run to ρ(t), and three from there. A negative delay gives the conjugate of
    ⟨B†(-τ) A†(0)⟩, which takes three more for each site of A, unless A† is B.

    Args:
        system: The physics.
        delays: The rising τ to report. A single number is the end of an even grid of 21 or more
            delays from 0, fine enough to resolve the system's frequencies. In a steady state they
            may be negative.
        a: The later operator and its site, as in `("+", 0)`. With a list of sites the result has
            `correlation_0`, `correlation_1`, ..., at no further cost.
        b: The earlier operator and its site. Each is a letter, a sum, a matrix or a `Qobj`. By
            default it is `"-"`, `"S-"` or `"a"`, on the site of `a` or the first of its sites.
        after: The time t. By default the system is first brought to its steady state.
        settings: The keywords of `evolve` and `steady_state`, such as `accuracy` and `folder`.

    Returns:
        A `Result` whose `times` are the delays, and whose `values["correlation"]` is complex. Its
        errors are those of the distance in the complex plane.

    Example:
        >>> import lightning_oqs as oqs
        >>> baths = [oqs.Jump(op="-", rate=1.0), oqs.Jump(op="+", rate=1.0)]
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps=baths, initial="mixed")
        >>> result = oqs.two_time_correlation(atom, [0, 0.2], ("+", 0), ("-", 0), after=0)
        >>> result.values["correlation"].real.round(1)  # exp(-τ) / 2
        array([0.5, 0.4])
    """
    later = read_probe(a, "a", system)
    if b is None:
        site = later.sites[0]
        b = lowering_name(read_spec(System, system).space.sites[site]) or "-", site
    earlier = read_probe(b, "b", system, single=True)
    branches = Branches(system, delays, after, settings, for_spectrum=True)
    first, columns, limits = (earlier.matrix, earlier.sites[0]), {}, {}
    for name, where in later.columns("correlation").items():
        second = later.matrix, where
        forwards = backwards = None
        if not branches.is_negative.all():
            forwards, of_a, of_b = _correlation(branches, second, first)
            at_end = branches.start.trace(*second) if after is None else of_a.at([-1])
            limits[name] = _product(at_end, of_b)
        if branches.is_negative.any():
            backwards = _correlation(branches, _adjoint(first), _adjoint(second))[0]
        columns[name] = branches.joined(forwards, backwards)
    scale = float(np.linalg.norm(later.matrix, 2) * np.linalg.norm(earlier.matrix, 2))
    more = later.axes("correlation", system) | ({"limits": limits} if limits else {})
    return branches.conclude(columns, scale, more)


def _correlation(branches: Branches, a: _OnSite, b: _OnSite) -> tuple[Trace, Trace, Trace]:
    """⟨A(|τ|) B⟩; the mean of ⟨A⟩ over the three runs, which tends to ⟨A⟩ itself; and ⟨B⟩."""
    matrix, site = b
    size = max(branches.start.trace(matrix.conj().T @ matrix, site).values[0].real, 0.0) ** 0.5
    phases = np.exp(2j * np.pi * np.arange(3) / 3)
    shifts = _SHIFT_OVER_SIZE * max(size, _LEAST_SIZE * np.linalg.norm(matrix, 2)) * phases
    operators = [matrix + shift * np.eye(len(matrix)) for shift in shifts]
    runs = [branches.run(site, operator) for operator in operators]

    def before(operator: np.ndarray) -> Trace:
        """The mean in ρ(t), from the first row of all three runs."""
        traces = [run._replace(rows=[0]).trace(operator, site) for run in runs]
        return weighted_sum(traces, [1 / 3] * 3)

    # Each run holds a normalised state, so its weight is ⟨(B + c)†(B + c)⟩ / 3c*. The weights sum
    # to ⟨B⟩, whose error therefore multiplies the part of ⟨A⟩ that is common to the three runs.
    pairs = zip(operators, shifts, strict=True)
    weights = [before(k.conj().T @ k / (3 * c.conjugate())) for k, c in pairs]
    traces, of_b = [run.trace(*a) for run in runs], before(matrix)
    total = weighted_sum(traces, [weight.values[0] for weight in weights])
    common = weighted_sum(traces, [1 / 3] * 3)
    whole = total._replace(
        network=np.hypot(total.network, np.abs(common.values) * of_b.errors[0]),
        exact=np.sum([t.exact * w.exact for t, w in zip(traces, weights, strict=True)], 0),
    )
    return whole, common, of_b


def _adjoint(operator: _OnSite) -> _OnSite:
    return operator[0].conj().T, operator[1]


def coherence_g2(
    system: System,
    delays: Delays,
    a: tuple[Any, int | Sequence[int]] = ("-", 0),
    b: tuple[Any, int] | None = None,
    after: float | None = None,
    **settings: Unpack[TwoTimeKeywords],
) -> Result:
    """g²(τ) = ⟨B†(t) A†(t + τ) A(t + τ) B(t)⟩ / (⟨B†B⟩(t) ⟨A†A⟩(t + τ)).

    A photon is detected from `b` at the time t, and another from `a` at t + τ. At a negative
    delay that one comes first, and the two exchange their roles in the formula.

    Args:
        system: The physics.
        delays: The rising τ to report. A single number is the end of an even grid of 21 or more
            delays from 0, fine enough to resolve the system's frequencies. In a steady state they
            may be negative.
        a: The later operator and its site. With a list of sites the result has `g2_0`, `g2_1`, ...
        b: The earlier operator and its site. By default `a`, as in `coherence_function_g2`, on
            the first of its sites.
        after: The time t. By default the system is first brought to its steady state.
        settings: The keywords of `evolve` and `steady_state`, such as `accuracy` and `folder`.

    Returns:
        A `Result` whose `times` are the delays, with `values["g2"]`.

    Example:
        >>> import lightning_oqs as oqs
        >>> baths = [oqs.Jump(op="-", rate=1.0), oqs.Jump(op="+", rate=1.0)]
        >>> atom = oqs.System(lattice={"shape": [1]}, jumps=baths, initial="mixed")
        >>> result = oqs.coherence_g2(atom, [0, 0.25], ("-", 0), after=0)
        >>> abs(result.values["g2"]).round(1)  # 1 - exp(-2τ): never two photons at once
        array([0. , 0.4])
    """
    later = read_probe(a, "a", system)
    earlier = later if b is None else read_probe(b, "b", system, single=True)
    branches = Branches(system, delays, after, settings)
    first, columns = (earlier.matrix, earlier.sites[0]), {}
    for name, where in later.columns("g2").items():
        second, forwards, backwards = (later.matrix, where), None, None
        if not branches.is_negative.all():
            forwards = _g2(branches, second, first, "b", is_steady=after is None)
        if branches.is_negative.any():
            backwards = _g2(branches, first, second, "a", is_steady=True)
        columns[name] = branches.joined(forwards, backwards)
    return branches.conclude(columns, 1.0, later.axes("g2", system))


def _g2(branches: Branches, a: _OnSite, b: _OnSite, key: str, is_steady: bool) -> Trace:
    """g²(|τ|), with the first photon from `b`. That is the user's argument `key`."""
    (matrix, site), intensity = b, (a[0].conj().T @ a[0], a[1])
    branches.check_intensity(matrix, site, key)
    detected = branches.run(site, matrix)
    unperturbed = branches.start if is_steady else branches.run(site, np.eye(len(matrix)))
    return detected.trace(*intensity).over(unperturbed.trace(*intensity))


def _product(first: Trace, second: Trace) -> dict[str, Any]:
    """⟨A⟩⟨B⟩, for result.json."""
    (value,) = first.values * second.values
    (error,) = np.hypot(np.abs(first.values) * second.errors, np.abs(second.values) * first.errors)
    return {"value": value, "error": error}
