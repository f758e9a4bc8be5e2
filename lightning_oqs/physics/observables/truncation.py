"""The populations that show whether a boson has been given enough Fock states."""

import itertools
import math
from collections.abc import Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive
from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.model.system import System
from lightning_oqs.physics.observables.quantities import Quantity
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.strings import by_support, support_of

# A run warns if the highest Fock state has a larger population. The next one would then change ⟨n⟩
# of a coherent or a thermal state by about 0.01 or more.
MOST_AT_TOP = 0.02
_SLOWEST_FALL = 0.5
_ZERO = 1e-9


def truncated_sites(system: System, drives: Sequence[Drive], start: Sequence[Factor]) -> list[int]:
    """The bosons whose levels may not be enough, for the state with the factors `start`.

    They are enough for a boson that nothing can raise. They are also enough if nothing adds quanta
    to the system, and the boson can hold all those of the start.
    """
    space, operated = system.space, [layer.maps() for layer in system.instants()]
    raised, may_gain = set().union(*operated), bool(operated) or not start
    for drive in drives if any(site.boson for site in space.sites) else ():
        for operator in [*by_support(drive.hamiltonian).values(), *drive.jumps]:
            sizes = np.abs(space.matrix_of(operator, sites := support_of(operator)))
            quanta, (after, before) = _quanta(space, sites), np.nonzero(sizes > _ZERO * sizes.max())
            gains = quanta[:, after] - quanta[:, before]
            raised.update(itertools.compress(sites, gains.max(1) > 0))
            may_gain |= bool(gains.sum(0).max() > 0)
    held = (_quanta(space, sites).sum(0)[rho.diagonal().real > _ZERO].max() for sites, rho in start)
    most = math.inf if may_gain else sum(held)
    return [k for k in sorted(raised) if space.sites[k].boson and space.dimensions[k] <= most]


def _quanta(space: Space, sites: Sequence[int]) -> np.ndarray:
    """`[sites, states]`: n of a boson, m + s of a spin, and 0 of any other site."""
    levels = np.indices([space.dimensions[k] for k in sites]).reshape(len(sites), -1)
    for own, site in zip(levels, (space.sites[k] for k in sites), strict=True):
        own[:] = site.dimension - 1 - own if site.spin else own * bool(site.boson)
    return levels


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
