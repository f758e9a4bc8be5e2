"""Shrinks a model to a size that QuTiP solves in seconds."""

from typing import Any

from lightning_oqs.cli.patch import compact_patch
from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.physics.system import System
from lightning_oqs.schema import read_spec

_SMALL_SPINS = 6
_SMALL_SHAPES = {1: [6], 2: [2, 3]}


def small_copy(config: Config) -> Config:
    """The same terms on six spins, and on the same path as `config`.

    A box becomes a smaller box if its terms allow that. Anything else is cut down to a patch.
    """
    data: dict[str, Any] = config.model_dump(exclude={"tolerance", "max_accuracy"})
    data["exact"] = True
    if config.system.size > _SMALL_SPINS:
        if config.system.checkpoint:
            raise InputError("it has a stored start")
        data["system"] = _smaller_box(config.system) or compact_patch(config.system, _SMALL_SPINS)
        data["solver"]["path"] = "table" if config.on_table else "sampled"
        data |= {"observables": [], "network": data["network"] | {"strings": 0}}
    return read_spec(Config, data)


def _smaller_box(whole: System) -> dict[str, Any] | None:
    """None unless the system is the same everywhere, but for two sites at each end of a chain."""
    system, shape = whole.model_dump(), whole.lattice.shape
    if not whole.lattice.is_box or whole.lattice.is_graph or len(shape) not in _SMALL_SHAPES:
        return None
    system["lattice"]["shape"] = (
        _SMALL_SHAPES[len(shape)] if min(shape) > 1 else [min(n, _SMALL_SPINS) for n in shape]
    )
    for term in [*system["hamiltonian"], *system["jumps"]]:
        if placements := term["sites"]:
            if len(shape) > 1 or any(2 <= s < shape[0] - 2 for sites in placements for s in sites):
                return None
            shift = shape[0] - _SMALL_SPINS
            term["sites"] = [[s if s < 2 else s - shift for s in sites] for sites in placements]
        elif any(isinstance(term.get(key), list) for key in ("strength", "rate", "rate_matrix")):
            return None
    if any(one.sites or isinstance(one.angle, list) for one in whole.operations):
        return None
    initial = system["initial"]
    if isinstance(initial, list):
        if len(shape) > 1 or initial != (initial[:2] * whole.size)[: whole.size]:
            return None
        system["initial"] = initial[:_SMALL_SPINS]
    return system
