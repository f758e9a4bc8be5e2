"""Shrinks a model to a size that QuTiP solves in seconds."""

from typing import Any

from lightning_oqs.config.settings import Config
from lightning_oqs.errors import InputError
from lightning_oqs.schema import read_spec

_SMALL_SPINS = 6
_SMALL_SHAPES = {1: [6], 2: [2, 3]}


def small_copy(config: Config) -> Config:
    """The same terms on a lattice that QuTiP solves in seconds, on the same path as `config`."""
    data: dict[str, Any] = config.model_dump(exclude={"tolerance", "max_accuracy"})
    data["exact"] = True
    system = data["system"]
    if config.system.size > _SMALL_SPINS:
        shape, terms = system["lattice"]["shape"], [*system["hamiltonian"], *system["jumps"]]
        if (
            system["lattice"]["bonds"]
            or config.system.checkpoint
            or len(shape) not in _SMALL_SHAPES
        ):
            raise InputError("it has bonds of its own, three axes or a stored start")
        system["lattice"]["shape"] = (
            _SMALL_SHAPES[len(shape)] if min(shape) > 1 else [min(n, _SMALL_SPINS) for n in shape]
        )
        for term in (term for term in terms if term["sites"]):
            term["sites"] = _at_the_ends(term["sites"], shape)
        if isinstance(initial := system["initial"], list):
            if len(shape) > 1 or initial != (initial[:2] * len(initial))[: len(initial)]:
                raise InputError("its initial state differs from site to site")
            system["initial"] = initial[:_SMALL_SPINS]
        data["solver"]["path"] = "table" if config.on_table else "sampled"
        data |= {"observables": [], "network": data["network"] | {"strings": 0}}
    return read_spec(Config, data)


def _at_the_ends(placements: list[list[int]], shape: list[int]) -> list[list[int]]:
    """Keep terms that sit on the last two sites at either end of a chain."""
    if len(shape) > 1 or any(2 <= site < shape[0] - 2 for sites in placements for site in sites):
        raise InputError("it has terms on chosen sites away from the ends of a chain")
    return [[s if s < 2 else s - shape[0] + _SMALL_SPINS for s in sites] for sites in placements]
