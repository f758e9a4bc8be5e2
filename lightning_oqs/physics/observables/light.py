"""The columns of the light that a detector sees: in one mode, or in each direction."""

import math
from functools import cached_property
from typing import Any

import numpy as np

from lightning_oqs.physics.model.free_space import Dipoles
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.model.terms import Sites, distinct_sites
from lightning_oqs.physics.observables import modes
from lightning_oqs.physics.observables.derived import OfPairs
from lightning_oqs.physics.observables.quantities import Column, Place, Quantity
from lightning_oqs.physics.sites.words import Words
from lightning_oqs.schema import as_many, brief, to_complex, to_directions, to_real

# Limits on the number of polar angles in the default grid. It has about twice as many azimuths.
_LEAST_ANGLES, _MOST_ANGLES = 9, 45


def read_weights(value: Any) -> list[complex] | None:
    return None if value is None else [*map(to_complex, as_many(value))]


def read_directions(value: Any) -> list[list[float]] | None:
    return None if value is None else to_directions(value, to_real, "[1, 0, 0]")


def mode_columns(
    op: Words, sites: Sites, weights: list[complex] | None, k: Any, system: System, key: str
) -> dict[str, Quantity]:
    """The intensity, g² and the amplitude of E = Σ w A, with w = `weights` · exp(-i k·r)."""
    listed = distinct_sites(system.lattice, sites, key)
    if weights is not None and len(weights) != len(listed):
        raise ValueError(
            f"{key}.weights: {len(weights)} values for {len(listed)} sites; give one for each, or "
            "name the `sites`"
        )
    points = system.lattice.coordinates()[listed]
    factors = np.exp(-1j * points @ _wave_vector(k, points.shape[1], f"{key}.k")) * (weights or 1)
    terms = {
        site: factor * system.space.one_site_matrix(op, site, f"{key}.mode")
        for site, factor in zip(listed, factors, strict=True)
        if factor
    }
    if not any(term.any() for term in terms.values()):
        raise ValueError(f"{key}.mode: with these weights it is 0 on every site; give others")
    mode = modes.Mode(terms, system.space)
    largest, unit = mode.largest, mode.brightness
    spread = largest / unit**0.5  # √n for equal weights, as in the scale of a structure factor
    column = Column(mode, modes.INTENSITY, spread * unit)
    intensity = Quantity({}, column=column, spectrum=(0.0, largest**2), unit=unit)
    g2 = Quantity({}, family=" (g2)", spectrum=(0.0, math.inf), unit=1.0)
    amplitude = Quantity({}, family=" (amplitude)", spectrum=(-largest, largest), unit=largest)
    return {
        "": intensity,
        "_g2": g2._replace(column=Column(mode, modes.G2, spread)),
        "_re": amplitude._replace(column=Column(mode, modes.REAL, largest)),
        "_im": amplitude._replace(column=Column(mode, modes.IMAGINARY, largest)),
    }


class Pattern(OfPairs):
    """The photons per unit of time and of solid angle, in each of the unit `directions` u:

        (3/8π) Σ_ij √(γ_i γ_j) d_i* · (1 - u u) · d_j exp(ik u·(r_i - r_j)) ⟨σ⁺_i σ⁻_j⟩.

    The other arguments are those of `Dipoles.of_atoms`.
    """

    letters = [1, 2]

    def __init__(
        self, directions: np.ndarray, points: np.ndarray, dipoles: np.ndarray, rates: np.ndarray
    ) -> None:
        self._directions, self._points = directions, points
        self._dipoles = dipoles * np.sqrt(3 / 8 / np.pi * rates)[:, None]

    @cached_property
    def _fields(self) -> np.ndarray:
        """`[2, directions, n]`: the far field of each atom, in two polarisations."""
        across = np.linalg.svd(self._directions[:, None])[2][:, 1:].swapaxes(0, 1)
        return across @ self._dipoles.T * np.exp(-1j * self._directions @ self._points.T)

    def means(self, one: np.ndarray, two: np.ndarray) -> np.ndarray:
        (xx, xy), (yx, yy) = two.swapaxes(1, 2)
        hops = (xx + yy + 1j * (yx - xy)) / 4 + np.diag(one[0] + one[3]) / 2
        return (self._fields.conj() @ hops * self._fields).sum((0, 2)).real

    def values(self, means: np.ndarray) -> np.ndarray:
        return means


def pattern_columns(
    given: Dipoles, directions: list[list[float]] | None, system: System, key: str
) -> dict[str, Quantity]:
    """A column for each direction."""
    if len(system.space.spins) < system.size:
        raise ValueError(
            f"{key}.pattern: it is about spins ½, and the system has {system.space.describe()}; "
            "measure a `mode` for each direction"
        )
    points, dipoles, rates = given.of_atoms(system.lattice, f"{key}.pattern.")
    vectors = _sphere(points) if directions is None else np.array(directions)
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    function = Pattern(vectors, points, dipoles, rates)
    unit, largest = 3 / 8 / np.pi * rates.sum(), 3 / 8 / np.pi * np.sqrt(rates).sum() ** 2
    return {
        f"_{number}": Quantity(
            {},
            column=Column(function, number, math.sqrt(unit * largest)),
            spectrum=(0.0, largest),
            unit=unit,
            place=Place("direction", vector),
        )
        for number, vector in enumerate(vectors.tolist())
    }


def _sphere(points: np.ndarray) -> np.ndarray:
    """An even grid in θ and φ that includes the equator, and that resolves the narrowest lobe.

    The lobes of an array of the diameter D are about 2π/(kD) wide, or wider.
    """
    diameter = 2 * np.linalg.norm(points - points.mean(0), axis=1).max()
    count = int(np.clip(diameter + 3, _LEAST_ANGLES, _MOST_ANGLES)) | 1
    polar = np.pi * (np.arange(count) + 0.5) / count
    theta, phi = np.meshgrid(polar, np.pi * np.arange(2 * count + 2) / (count + 1), indexing="ij")
    vectors = [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)]
    return np.reshape(vectors, (3, -1)).T


def _wave_vector(k: Any, dimensions: int, key: str) -> np.ndarray:
    if k is None:
        return np.zeros(dimensions)
    vector = k[0] if len(k) == 1 and isinstance(k[0], list) else k
    if len(vector) != dimensions or not all(isinstance(part, float) for part in vector):
        raise ValueError(
            f"{key}: {brief(k)} must be one wave vector of {dimensions} component(s) on this "
            f"lattice, as in {[0.5] * dimensions}; give each mode an observable of its own"
        )
    return np.array(vector)
