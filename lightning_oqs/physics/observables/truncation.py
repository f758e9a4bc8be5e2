"""The populations that show whether a boson has been given enough Fock states."""

import math
from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import by_support, support_of

# A run warns if the highest Fock state has a larger population. The next one would then change ⟨n⟩
# of a coherent or a thermal state by about 0.01 or more.
MOST_AT_TOP = 0.02
_SLOWEST_FALL = 0.5


def truncated_sites(drives: Sequence[Drive], space: Space) -> list[int]:
    """The bosons that some term can raise. The levels of any other are enough whatever it holds."""
    found: set[int] = set()
    for drive in drives:
        for operator in [*by_support(drive.hamiltonian).values(), *drive.jumps]:
            sites = support_of(operator)
            if bosons := [
                k for k, s in enumerate(sites) if space.sites[s].boson and s not in found
            ]:
                sizes = np.abs(space.matrix_of(operator, sites))
                shape = [space.dimensions[site] for site in sites]
                entries = np.nonzero(sizes > 1e-9 * sizes.max())
                after, before = (np.unravel_index(index, shape) for index in entries)
                found |= {sites[k] for k in bosons if (after[k] > before[k]).any()}
    return sorted(found)


def top_populations(sites: Sequence[int], space: Space) -> list[Quantity]:
    """For one site after another, the populations of its highest level and of the one below."""
    levels = ((site, space.dimensions[site] - k) for site in sites for k in (1, 2))
    return [Quantity({None: space.place({f"|{k}><{k}|": 1}, [site])}) for site, k in levels]


def levels_to_try(levels: int, top: float, below: float) -> int:
    """So many that the highest is empty enough, if the populations go on falling as they do.

    If they hardly fall, that says little, and at most twice as many are suggested.
    """
    fall = min(top / max(below, 1e-9), _SLOWEST_FALL)
    more = math.ceil(math.log(MOST_AT_TOP / top) / math.log(fall))
    return levels + min(max(more, 1), levels)
