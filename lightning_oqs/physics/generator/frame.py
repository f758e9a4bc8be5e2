"""The frame that rotates with each site's own field, so that a large field costs no steps."""

import math
from collections.abc import Sequence

import numpy as np
import torch

from lightning_oqs.physics.model.drives import Drive, Weights
from lightning_oqs.physics.sites.basis import letters

# A step is integrated in pieces in which a spin precesses by this many radians. So its cost does
# grow with the field, if slowly.
_ANGLE_OF_PIECE, _LEAST_PIECES = 0.5, 16


class Frame:
    """A rotation R_k(t) of each spin k. The network holds the state with these rotations undone.

    All members of a family share the frame, so it follows only the fixed part of their fields.

    Attributes:
        is_rotating: Whether it rotates with the fields. If not, only operations rotate it.
        rotations: `[n, letter, letter]`, at `time`: R_k, which takes the means of all letters but I
            to the laboratory. For a spin ½ these are its Bloch vector. The matrix of a smaller site
            is padded with the identity.
        classes: For each spin, a number that it shares with those that rotate alike.
    """

    def __init__(
        self,
        drives: Sequence[Drive],
        order: Sequence[int],
        dimensions: Sequence[int],
        rotations: np.ndarray,
        is_rotating: bool,
    ) -> None:
        self.is_rotating, self.rotations, self.time = is_rotating, rotations, 0.0
        self._weights, size = Weights(drives), len(order)
        self.dimensions, fields = dimensions, np.zeros((size, len(drives), len(rotations[0])))
        for k, drive in enumerate(drives if is_rotating else ()):
            for string, coefficient in drive.hamiltonian.items():
                if len(string) == 1 and not drive.variation:
                    fields[order.index(string[0][0]), k, string[0][1] - 1] = coefficient.real
        scaled = fields.reshape(size, -1) / (np.abs(fields).max(initial=0) or 1.0)
        marks = np.c_[scaled.round(13), rotations.reshape(size, -1).round(9), dimensions] + 0.0
        _, self._first, self.classes = np.unique(marks, True, True, axis=0)
        self._fields = np.array([_commutators(fields[k], dimensions[k]) for k in self._first])

    def advance(self, time: float) -> None:
        """Make `time` the one from which all others are reached."""
        self.rotations, self.time = self.at(time), time

    def at(self, time: float) -> np.ndarray:
        """`[n, letter, letter]`."""
        return self.of_classes(time)[self.classes]

    def path(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """An odd number of evenly spaced times, and R as `[times, classes, ·, ·]` at them."""
        times, rotations = self._relative(start, end)
        return times, rotations @ self.of_classes(start)

    def of_classes(self, time: float) -> np.ndarray:
        """`[classes, letter, letter]`."""
        known = self.rotations[self._first]
        if time == self.time or not self.is_rotating:
            return known
        step = self._relative(*sorted((self.time, time)))[1][-1]
        return (step if time > self.time else step.transpose(0, 2, 1)) @ known

    def _relative(self, start: float, end: float) -> tuple[np.ndarray, np.ndarray]:
        """Times t, and R(t) R(start)⁻¹ from the Magnus expansion of fourth order in each piece."""
        probes = start + (end - start) * (np.arange(_LEAST_PIECES) + 0.5) / _LEAST_PIECES
        angle = (end - start) * np.linalg.norm(self._fields_at(probes), axis=(2, 3)).max() / 2**0.5
        pieces = max(_LEAST_PIECES, 2 * math.ceil(angle / _ANGLE_OF_PIECE / 2))
        times, piece = np.linspace(start, end, pieces + 1), (end - start) / pieces
        early, late = (
            piece * self._fields_at(times[:-1] + piece * (0.5 + sign * 3**0.5 / 6))
            for sign in (-1, 1)
        )
        exponents = (early + late) / 2 + 3**0.5 / 12 * (late @ early - early @ late)
        exponents = np.concatenate([np.zeros_like(exponents[:1]), exponents])
        rotations = torch.linalg.matrix_exp(torch.from_numpy(exponents)).numpy()
        for power in range(pieces.bit_length()):
            rotations[2**power :] = rotations[2**power :] @ rotations[: -(2**power)]
        return times, rotations

    def _fields_at(self, times: np.ndarray) -> np.ndarray:
        """`[times, classes, ·, ·]`: the antisymmetric matrices Ω in dR/dt = Ω R."""
        weights = self._weights.of(self._weights.envelopes(times))
        return np.tensordot(weights, self._fields, (1, 1))


def _commutators(fields: np.ndarray, d: int) -> np.ndarray:
    """Ω_vw = Tr(-i [σ_w, σ_v] H) / d, for each row h of `fields` with H = Σ h_w σ_w."""
    sigma, padding = letters(d)[1:], (0, fields.shape[1] + 1 - d * d)
    hamiltonians = np.tensordot(fields[:, : len(sigma)], sigma, 1)[:, None]
    images = -1j * (hamiltonians @ sigma - sigma @ hamiltonians)
    return np.pad(np.einsum("vab,kwba->kvw", sigma, images).real / d, ((0, 0), padding, padding))


def on_means(rotations: np.ndarray) -> np.ndarray:
    """The same rotations, acting on the means of all letters. That of I comes first."""
    count = rotations.shape[-1] + 1
    wide = np.zeros((*rotations.shape[:-2], count, count))
    wide[..., 0, 0], wide[..., 1:, 1:] = 1, rotations
    return wide
