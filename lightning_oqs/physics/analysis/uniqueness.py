"""A sufficient condition for a unique steady state, which can be tested at any size.

Two different steady states would imply two with orthogonal supports, and every jump operator leaves
such a support invariant. So does every linear combination of them. Suppose that each site has such
an operator A_i of its own, of which no two eigenvectors are orthogonal. The A_i commute, so each
support would contain a product of their eigenvectors, and no two such products are orthogonal.
Hence the steady state is unique, whatever the Hamiltonian and the other jumps are.

A site of two levels has such an A_i exactly if its own jumps damp all three components of its Bloch
vector: σ⁻ is one, and X and Z together give X + iZ. On a larger site we look for an A_i with only
one eigenvector, as `a`, `S-` and the sum of a cascade of decays have.
"""

from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.model.shared_jumps import dissipator
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import support_of
from lightning_oqs.schema import ROUND_OFF

# A jump operator on one site, after its rate.
_Jump = tuple[float, np.ndarray]


def least_local_damping(system: System) -> float:
    """The least rate at which a site's own jumps damp it, or 0 unless they prove uniqueness.

    The proof is for terms that are constant in time.
    """
    drives, space = system.drives(), system.space
    if any(drive.envelope is not None for drive in drives):
        return 0.0
    jumps = _own_jumps(drives, np.ones(len(drives)), space)
    is_proven = all(
        d == 2 or _has_one_eigenvector(own) for d, own in zip(space.dimensions, jumps, strict=True)
    )
    return min(map(_damping, jumps)) if is_proven else 0.0


def least_damping_by(drives: Sequence[Drive], weights: np.ndarray, space: Space) -> float:
    """The least rate at which a site's own jumps damp it, with each drive times its weight."""
    return min(map(_damping, _own_jumps(drives, weights, space)))


def _own_jumps(drives: Sequence[Drive], weights: np.ndarray, space: Space) -> list[list[_Jump]]:
    """The jump operators that act on each site alone.

    A rate matrix with the least eigenvalue λ counts as independent jumps of the rate λ, since
    Γ - λ is positive.
    """
    found: list[list[_Jump]] = [[] for _ in space.sites]
    for drive, weight in zip(drives, weights, strict=True):
        jumps, share = drive.jumps, abs(weight) * drive.least_weight
        if shared := drive.shared:
            rates = np.linalg.eigvalsh(shared.rates[np.ix_(shared.sites, shared.sites)])
            jumps = [space.place(shared.words, [site]) for site in shared.sites]
            share *= rates[0] if rates[0] > ROUND_OFF * rates[-1] else 0.0
        for jump in jumps:
            if len(support := support_of(jump)) == 1 and share:
                found[support[0]].append((share, space.matrix_of(jump, support)))
    return found


def _damping(jumps: list[_Jump]) -> float:
    """The gap of the dissipator. The identity in a jump operator only adds to the Hamiltonian."""
    if not jumps:
        return 0.0
    one = np.eye(len(jumps[0][1]))
    traceless = [(rate, jump - jump.trace() / len(one) * one) for rate, jump in jumps]
    rates = np.sort(-np.linalg.eigvals(sum(rate * dissipator(a, a) for rate, a in traceless)).real)
    return float(rates[1]) if rates[1] > ROUND_OFF * rates[-1] else 0.0


def _has_one_eigenvector(jumps: list[_Jump]) -> bool:
    """Whether one of the operators, or a random combination of all, has only one eigenvector.

    That holds if it is nilpotent, and has the rank d - 1.
    """
    matrices = [jump / np.linalg.norm(jump, 2) for _, jump in jumps]
    mixed = np.tensordot(np.random.default_rng(0).uniform(1, 2, len(jumps)), matrices, 1)
    return any(
        np.abs(np.linalg.matrix_power(a, len(a))).max() < ROUND_OFF
        and np.linalg.matrix_rank(a) == len(a) - 1
        for a in ([*matrices, mixed] if jumps else [])
    )
