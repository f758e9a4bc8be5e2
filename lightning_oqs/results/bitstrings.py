"""Bitstrings and counts of a stored state, as an experiment records them."""

import logging
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.ndimage import maximum_filter1d

from lightning_oqs.errors import InputError, reading
from lightning_oqs.measuring.expectations import Estimates
from lightning_oqs.measuring.measurements import WARNING_LEVEL
from lightning_oqs.networks.distribution import Prior
from lightning_oqs.physics.generator.table import MAX_TABLE_STATES
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.precision import full_precision
from lightning_oqs.results.readout import Readout, StoredNetwork
from lightning_oqs.schema import as_many, brief, to_integer, to_real, to_seed
from lightning_oqs.stepping.errors.network_companion import NetworkCompanion

log = logging.getLogger(__name__)

_MOST_ENTRIES = 10**9  # They take 8 GB.


class Request(NamedTuple):
    """The arguments of `State.bitstrings`."""

    shots: int
    basis: str
    flips: list[float]
    random: np.random.Generator

    @classmethod
    def read(cls, shots: object, basis: object, flips: object, seed: object, space: Space) -> Self:
        with reading("shots"):
            count, most = to_integer(shots), _MOST_ENTRIES // space.size
        if not 1 <= count <= most:
            raise InputError(f"shots: {count} is out of range; use 1 to {most}")
        with reading("flips"):
            chances = [*map(to_real, as_many(flips))]
        if len(chances) != 2 or not all(0 <= chance <= 1 for chance in chances):
            raise InputError(
                f"flips: {brief(flips)} must be two probabilities, of reading 0 as 1 and 1 as 0, "
                "as in (0.01, 0.05)"
            )
        if any(chances) and not space.has_only_qubits:
            raise InputError(
                f"flips: {brief(flips)} exchanges 0 and 1, and the system has {space.describe()}; "
                "leave it out, and apply your detector's errors to the levels that you get"
            )
        random = np.random.default_rng(None if seed is None else to_seed(seed, "seed"))
        return cls(count, _read_basis(basis), chances, random)

    def strings(self, readout: Readout) -> np.ndarray:
        return misread(readout.draw(self.shots, self.random), self.flips, self.random)


class Members(NamedTuple):
    """The members of a family that a `State` stands for. `key` encodes the values from `at`."""

    space: Space
    prior: Prior
    key: bytes
    is_averaged: bool


class Detector:
    """Draws from a stored `network`, and keeps each `Readout`, since its fit takes a while.

    `saved` is the checkpoint's description of the run.
    """

    def __init__(self, network: StoredNetwork, saved: dict[str, Any]) -> None:
        self._network, self._error = network, saved["last_row"]["network_error"]
        other, is_steady = saved["companion"] or {}, saved["config"]["task"] == "steady_state"
        is_there = is_steady or other.get("time") == saved["progress"]["time"]
        is_network = other.get("kind") == NetworkCompanion.__name__ and not other["is_lost"]
        self._companion = other if is_network and is_there else None
        self._readouts: dict[tuple[bytes, str, bool], Readout] = {}

    @full_precision()
    def strings(self, members: Members, request: Request) -> tuple[np.ndarray, str | None]:
        """The strings, and any warning about them."""
        readout = self._readout(members, request.basis)
        means, pairs = self.largest_deviations(members, request.basis).values()
        log.info(
            "The strings differ from the state by up to %.4f ± %.4f in a mean, and %.4f ± %.4f in "
            "a pair correlation.",
            *means,
            *pairs,
        )
        error_bar = math.hypot(self._error, request.shots**-0.5)
        return request.strings(readout), readout.warning(error_bar) or self._on_error_bar()

    @full_precision()
    def largest_deviations(self, members: Members, basis: object) -> dict[str, tuple[float, float]]:
        gaps, noise = self._readout(members, _read_basis(basis)).deviations
        is_mean, found = np.eye(len(gaps), dtype=bool), {}
        for name, where in (("means", is_mean), ("pairs", ~is_mean)):
            sizes = zip(np.abs(gaps[where]).tolist(), noise[where].tolist(), strict=True)
            found[name] = max(sizes, default=(0.0, 0.0))
        return found

    @full_precision()
    def counts(
        self, members: Members, request: Request, sites: object
    ) -> tuple[Estimates, str | None]:
        """The distribution of the sum over the `sites`, and any warning about its strings."""
        listed = _read_sites(sites, members.space.size)
        most = sum(members.space.dimensions[site] - 1 for site in listed)
        strings, warning = self.strings(members, request)
        own = _distribution(strings[:, listed].sum(1), most)
        # An error ε in the mean of each spin moves the whole distribution by ε · most / 2.
        gaps = self._readout(members, request.basis).deviations.values.diagonal()[listed]
        shift = math.hypot(self._error, gaps.mean()) * most / 2
        slopes = np.abs(np.diff(own.values, prepend=0, append=0))
        network = shift * np.maximum(slopes[1:], slopes[:-1])
        if self._companion:
            theirs = request.strings(self._readout(members, request.basis, of_companion=True))
            gap = _gap(own, _distribution(theirs[:, listed].sum(1), most))
            network = np.maximum(network, NetworkCompanion.share * gap)
        return Estimates(own.values, np.hypot(own.errors, network)), warning

    def _on_error_bar(self) -> str | None:
        """Strings carry no error bar, so a large one of their state is worth a warning."""
        if self._error <= WARNING_LEVEL:
            return None
        return (
            f"These strings come from a state whose site averages may be off by {self._error:.2g}, "
            "and how often a whole string occurs may be off by far more. Follow the run's warnings."
        )

    def _readout(self, members: Members, basis: str, of_companion: bool = False) -> Readout:
        if (key := (members.key, basis, of_companion)) not in self._readouts:
            other = self._companion if of_companion else None
            network = StoredNetwork.of(other) if other else self._network
            from_table = members.space.dimension <= MAX_TABLE_STATES and not members.is_averaged
            self._readouts[key] = Readout(network, members.space, basis, members.prior, from_table)
        return self._readouts[key]


def misread(bits: np.ndarray, flips: Sequence[float], random: np.random.Generator) -> np.ndarray:
    """Each 0 becomes 1 with the first probability, and each 1 becomes 0 with the second."""
    return bits ^ (random.random(bits.shape) < np.take(flips, bits)) if any(flips) else bits


def _read_basis(basis: object) -> str:
    if (letter := str(basis).strip().upper()) not in ("X", "Y", "Z"):
        raise InputError(f"basis: {brief(basis)} is no axis; use X, Y or Z")
    return letter


def _read_sites(sites: object, size: int) -> list[int]:
    with reading("sites"):
        listed = [*map(to_integer, as_many(range(size) if sites is None else sites))]
    if not listed or len(set(listed).intersection(range(size))) < len(listed):
        raise InputError(f"sites: {brief(sites)} must name sites from 0 to {size - 1}, each once")
    return listed


def _distribution(totals: np.ndarray, most: int) -> Estimates:
    """The fraction of the `totals` that is 0, 1, … `most`. An empty bin has an error too."""
    counts = np.bincount(totals, minlength=most + 1)
    fractions = counts / len(totals)
    return Estimates(fractions, np.sqrt(counts * (1 - fractions) + 1) / len(totals))


def _gap(own: Estimates, other: Estimates) -> np.ndarray:
    """For each count m, an estimate Gₘ of the gap between the probabilities Pₘ and P′ₘ.

    With gₘ² = (Pₘ - P′ₘ)² less its sampling variance, Gₘ² = max(gₘ₋₁², gₘ², gₘ₊₁², Pₘ Σ g²).
    A single gₘ would not do, since it can pass through 0 by chance.
    """
    squares = (own.values - other.values) ** 2 - own.errors**2 - other.errors**2
    shared = np.maximum(maximum_filter1d(squares, 3), own.values * squares.sum())
    return np.sqrt(shared.clip(min=0))
