"""The terms of H between the atoms of a register."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lightning_oqs.physics.geometry.base import least_of_cluster
from lightning_oqs.physics.model.envelopes import Pulse
from lightning_oqs.pulser_bridge.channels import Mask, placed, positions_of
from lightning_oqs.pulser_bridge.levels import Levels
from lightning_oqs.pulser_bridge.tables import SAMPLES_PER_MICROSECOND

if TYPE_CHECKING:
    from pulser import Sequence

# In µm. A layout rounds its traps to six decimals, so equal distances differ by up to this.
_SAME_DISTANCE = 4e-6


def interaction_terms(
    sequence: "Sequence", levels: Levels, mask: Mask, formula: str
) -> list[dict[str, Any]]:
    """C₆/r⁶ between two atoms that are up, and in XY mode the exchange C₃(1 - 3cos²θ)/r³.

    The strengths compensate for the rounding of the positions, which would otherwise break the
    threefold symmetry of a triangular layout. Any `formula` multiplies them.
    """
    positions, basis = positions_of(sequence), levels.bases[0]
    if basis == "digital" or len(positions) == 1:
        return []
    pairs = np.transpose(np.triu_indices(len(positions), 1))
    offsets = positions[pairs[:, 1]] - positions[pairs[:, 0]]
    distances = np.linalg.norm(offsets, axis=1)
    excess = np.round(distances / least_of_cluster(distances, _SAME_DISTANCE), 12)
    couplings: list[tuple[Any, int, np.ndarray]] = [
        ("NN", 6, sequence.device.interaction_coeff * excess**6)
    ]
    if basis == "XY":
        axis = sequence.magnetic_field / np.linalg.norm(sequence.magnetic_field)
        angular = np.round(1 - 3 * (offsets @ axis[: offsets.shape[1]] / distances) ** 2, 12)
        exchange = sequence.device.interaction_coeff_xy * angular * excess**3
        couplings.append(({"XX": 0.5, "YY": 0.5}, 3, exchange))
    hidden: Any = np.isin(pairs, list(mask.atoms)).any(1)
    return [
        {
            "op": levels.op(op, basis),
            "power": power,
            "envelope": envelope,
            **placed(strengths, pairs, chosen, formula),
        }
        for op, power, strengths in couplings
        for chosen, envelope in ((~hidden, None), (hidden, _unmasked(mask)))
        if chosen.any()
    ]


def _unmasked(mask: Mask) -> Pulse:
    """0 until the mask is lifted, and then 1."""
    time = (mask.end - 0.5) / SAMPLES_PER_MICROSECOND
    return Pulse(shape="table", times=[time, np.nextafter(time, np.inf)], values=[0, 1])
