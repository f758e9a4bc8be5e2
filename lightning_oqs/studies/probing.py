"""The fields in which a susceptibility is measured, and the slope that they give."""

import math
from dataclasses import dataclass

from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Term
from lightning_oqs.results.state import Estimate


@dataclass(frozen=True)
class Probing:
    """How the fields are chosen.

    Attributes:
        change: By how much a field should change an observable, as a fraction of half its range.
            That is far beyond the error of a spin, about 0.003, and yet does not saturate it.
        least_ratio: The least ratio of the two fields, so that their slopes show the curvature.
        most_ratio: The largest such ratio, which also holds between a scan and the first field.
        steps_factor: A run in a field gets this many times `steady.max_steps`, because a field
            excites slow modes that a symmetric state never shows.
        exact_fraction: The field for QuTiP, which has no noise, as a fraction of the weaker field.
        warned_error: The relative error of the largest response that brings a warning.
    """

    change: float = 0.1
    least_ratio: float = 2.0
    most_ratio: float = 8.0
    steps_factor: int = 3
    exact_fraction: float = 0.02
    warned_error: float = 0.15


PROBING = Probing()


def first_field(field: Term, system: System, slowest_time: float) -> float:
    """h₁ = `PROBING.change` / (2 b τ), for the field's `_size_of` b and the `slowest_time` τ."""
    return _rounded(PROBING.change / (2 * _size_of(field, system) * slowest_time))


def is_imprecise(slope: Estimate) -> bool:
    return slope.error > PROBING.warned_error * abs(slope.value)


def best_slope(no_field: Estimate, driven: list[Estimate], fields: list[float]) -> Estimate:
    """The slope χ(h) = (⟨O⟩(h) - ⟨O⟩(0)) / h, in the field for which its error is least.

    The difference Δ between the slopes in the fields h and h' shows the curvature. The bias of χ(h)
    is Δ h / (h - h') if it is linear in h, and Δ h² / (h² - h'²) if it is quadratic. The larger of
    the two is added to the error, in quadrature.
    """
    slopes = [(found.value - no_field.value) / h for found, h in zip(driven, fields, strict=True)]
    estimates = []
    for slope, found, h, other in zip(slopes, driven, fields, fields[::-1], strict=True):
        share = 0.0 if h == other else max(abs(h / (h - other)), h**2 / abs(h**2 - other**2))
        noise = math.hypot(found.error, no_field.error) / abs(h)
        estimates.append(Estimate(slope, math.hypot(noise, share * (slopes[0] - slopes[-1]))))
    return min(estimates, key=lambda estimate: estimate.error)


def second_field(first: float, change: float) -> float:
    """h₂ = -h₁ · `PROBING.change` / Δ, if the `first` field h₁ gave the `change` Δ.

    The ratio of the larger field to the smaller is kept between `least_ratio` and `most_ratio`.
    """
    wanted = PROBING.change / (change + 1e-300)
    ratio = min(max(wanted, 1 / wanted, PROBING.least_ratio), PROBING.most_ratio)
    return _rounded(-first * (ratio if wanted > 1 else 1 / ratio))


def largest_scanned_field(first: float, change: float) -> float:
    """|h₁| · `PROBING.change` / Δ, as in `second_field`, within a factor `most_ratio` of |h₁|."""
    wanted = PROBING.change / (change + 1e-300)
    return _rounded(abs(first) * min(max(wanted, 1 / PROBING.most_ratio), PROBING.most_ratio))


def _size_of(field: Term, system: System) -> float:
    """The sum of the field's |coefficients|, at the site where that is largest."""
    sizes = [0.0] * system.size
    for operator in field.operators(system.lattice, "field", system.space):
        for string, coefficient in operator.items():
            for site, _ in string:
                sizes[site] += abs(coefficient)
    return max(sizes)


def _rounded(strength: float) -> float:
    """Two digits, so that a study which is resumed on another processor finds the same field."""
    return float(f"{strength:.2g}")
