"""Instantaneous rotations and channels on single sites."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator
from scipy.linalg import block_diag, expm

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.terms import distinct_sites
from lightning_oqs.physics.sites.basis import transfer_matrix
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.words import Operator
from lightning_oqs.schema import (
    AsPlain,
    Flag,
    Integer,
    Many,
    Real,
    Spec,
    as_many,
    brief,
    one_or_many,
    to_list,
    to_real,
)

# Typed amplitudes such as 0.7071 are meant to keep the trace; anything further off is a mistake.
_COMPLETE_WITHIN = 1e-3
_EXACT_WITHIN = 1e-9


def _as_operators(value: Any) -> list[Any]:
    """A list of operators. A list of rows is read as one matrix."""
    entries = as_many(value)
    first = to_list(entries[0]) if entries else None
    return [value] if isinstance(first, list) and np.ndim(first) == 1 else entries


class Operation(Spec):
    """A rotation or a channel that acts on each of its sites in an instant.

    Attributes:
        time: When it acts: one time, or a list for a train of kicks.
        rotate: A Hermitian one-site operator A, such as `X`. The rotation is exp(-i angle A / 2).
        angle: In radians. One number, or one for each site.
        kraus: In place of a rotation, the one-site operators K of the channel ρ → Σ K ρ K†.
        postselect: Allow Σ K†K to differ from 1, and scale the trace back to 1: a measurement
            with a known result.
        sites: Where it acts. By default on every site.

    Example:
        >>> import lightning_oqs as oqs
        >>> echo = oqs.Operation(time=[0.5, 1.5], rotate="X", angle="pi")
        >>> found_up = oqs.Operation(time=1.0, kraus="N", sites=[0], postselect=True)
        >>> system = oqs.System(lattice={"shape": [4]}, initial="+x", operations=[echo, found_up])
        >>> system.operations[0].time
        [0.5, 1.5]
    """

    time: Annotated[Many[Real], Field(min_length=1)]
    rotate: Operator | None = None
    angle: Annotated[Any, one_or_many(lambda a: None if a is None else to_real(a)), AsPlain] = None
    kraus: Annotated[list[Operator], BeforeValidator(_as_operators)] | None = None
    postselect: Flag = False
    sites: Many[Many[Integer]] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.rotate is None) == (self.kraus is None):
            raise ValueError("an operation needs exactly one of rotate and kraus")
        if self.rotate is None and self.angle is not None:
            raise ValueError(f".angle: {brief(self.angle)} goes with `rotate`; remove it")
        if self.rotate is not None and (self.angle is None or None in as_many(self.angle)):
            raise ValueError(".angle: a rotation needs it; add one in radians, such as pi/2")
        if self.rotate is not None and self.postselect:
            raise ValueError(".postselect: true goes with `kraus`; remove it")
        return self

    def on(self, lattice: Lattice, space: Space, key: str) -> Self:
        """The operation as it is read in a system with these sites."""
        where = [[site] for site in distinct_sites(lattice, self.sites, key)]
        if self.rotate is not None:
            rotate = space.resolved(self.rotate, where, f"{key}.rotate")
            return self.model_copy(update={"rotate": rotate})
        numbered = enumerate(self.kraus or ())
        kraus = [space.resolved(op, where, f"{key}.kraus[{k}]") for k, op in numbered]
        return self.model_copy(update={"kraus": kraus})

    def maps(self, lattice: Lattice, key: str, space: Space | None = None) -> dict[int, np.ndarray]:
        """For each site, the transfer matrix, which acts on the means of its letters."""
        sites = distinct_sites(lattice, self.sites, key)
        space = space or Space.of_spins(lattice.size)
        if isinstance(self.angle, list) and len(self.angle) != len(sites):
            raise ValueError(
                f"{key}.angle: {len(self.angle)} values for {len(sites)} sites; give one value, "
                "or one for each"
            )
        known, maps = {}, {}
        for site, angle in zip(sites, np.broadcast_to(self.angle, len(sites)), strict=True):
            if (kind := (space.sites[site], angle)) not in known:
                known[kind] = transfer_matrix(self._kraus(space, site, angle, key))
            maps[site] = known[kind]
        return maps

    def _kraus(self, space: Space, site: int, angle: float, key: str) -> np.ndarray:
        """The operators on one site, normalised."""
        if self.rotate is not None:
            axis = space.one_site_matrix(self.rotate, site, f"{key}.rotate")
            if np.abs(axis - axis.conj().T).max() > _EXACT_WITHIN * np.abs(axis).max():
                raise ValueError(
                    f"{key}.rotate: {' + '.join(self.rotate)} is not Hermitian; name an axis"
                )
            return expm(-0.5j * angle * axis)[None]
        numbered, d = enumerate(self.kraus or ()), space.dimensions[site]
        matrices = [space.one_site_matrix(op, site, f"{key}.kraus[{k}]") for k, op in numbered]
        kraus = np.reshape(matrices, (-1, d, d))
        levels, axes = np.linalg.eigh((kraus.conj().swapaxes(1, 2) @ kraus).sum(0))
        if not levels.any():
            raise ValueError(
                f"{key}.kraus: {brief(self.kraus)} annihilates every state; give a nonzero operator"
            )
        if not self.postselect and np.abs(levels - 1).max() > _COMPLETE_WITHIN:
            raise ValueError(
                f"{key}.kraus: the sum of K†K has the eigenvalues {levels[0]:.4g} and "
                f"{levels[-1]:.4g}, not 1; complete the channel, or add `postselect: true`"
            )
        levels = np.full(d, levels[-1]) if self.postselect else levels
        return kraus @ (axes / levels**0.5) @ axes.conj().T


class OperationLayer(NamedTuple):
    """A layer of operations: all those that act at one time, composed into one map for each site.

    Attributes:
        rotations: Those of the means of all letters but I, which for a spin ½ are its Bloch vector.
        channels: Any other maps, as in `Operation.maps`.
    """

    time: float
    rotations: dict[int, np.ndarray]
    channels: dict[int, np.ndarray]

    def maps(self) -> dict[int, np.ndarray]:
        """The transfer matrix of each site that it acts on, whether rotation or channel."""
        rotations = {k: block_diag(1, rotation) for k, rotation in self.rotations.items()}
        return rotations | self.channels

    def keeps_axes(self) -> bool:
        """Whether it maps every Bloch vector along x, y or z to one along x, y or z."""
        rotations = [np.abs(rotation) > _EXACT_WITHIN for rotation in self.rotations.values()]
        channels = [np.abs(channel[1:]) > _EXACT_WITHIN for channel in self.channels.values()]
        images = [*rotations, *(channel[:, 1:] | channel[:, :1] for channel in channels)]
        return all(image.sum(0).max() <= 1 for image in images)


def layers_of(
    operations: Sequence[Operation], lattice: Lattice, space: Space, order: Sequence[int]
) -> list[OperationLayer]:
    """The layers in the order of time, with each site numbered by its position in `order`."""
    position = {site: k for k, site in enumerate(order)}
    by_time: dict[float, dict[int, np.ndarray]] = {}
    for k, operation in enumerate(operations):
        maps = operation.maps(lattice, f".operations[{k}]", space)
        for time in operation.time:
            known = by_time.setdefault(float(f"{time:.15g}"), {})
            for site, matrix in maps.items():
                known[position[site]] = matrix @ known.get(position[site], np.eye(len(matrix)))
    layers = []
    for time, maps in sorted(by_time.items()):
        rotations = {k: matrix[1:, 1:] for k, matrix in maps.items() if _is_rotation(matrix)}
        channels = {k: maps[k] for k in sorted(maps.keys() - rotations)}
        layers.append(OperationLayer(time, rotations, channels))
    return layers


def keeps_trace(matrix: np.ndarray) -> bool:
    """Whether the map with this transfer matrix is trace-preserving."""
    return bool(np.abs(matrix[0] - np.eye(len(matrix))[0]).max() < _EXACT_WITHIN)


def _is_rotation(matrix: np.ndarray) -> bool:
    skew = np.abs(matrix @ matrix.T - np.eye(len(matrix))).max()
    return keeps_trace(matrix) and skew < _EXACT_WITHIN
