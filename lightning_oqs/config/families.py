"""What a config must obey if a parameter is scanned or random."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np

from lightning_oqs.physics.model.drives import Drive, rates_by_site
from lightning_oqs.physics.model.operations import keeps_trace
from lightning_oqs.physics.model.system import System
from lightning_oqs.schema import ROUND_OFF

# Each step measures all values of a scan, and each checkpoint holds them.
_MOST_SCAN_VALUES = 100_000
# For each key, the values with which a run can hold a family.
_POSSIBLE: dict[str, tuple[object, ...]] = {
    "solver.method": ("regression",),
    "solver.path": (None, "sampled"),
    "steady.method": ("evolution",),
    "network.kind": (None, "lattice"),
    "network.strings": (0, 1),
}


def check_family(system: System, sections: Mapping[str, object], columns: Sequence[str]) -> None:
    """`sections` are those of the config, and `columns` are the names of its observables."""
    family = system.family()
    for key, possible in _POSSIBLE.items():
        section, name = key.split(".")
        if (value := getattr(sections[section], name)) not in possible:
            raise ValueError(
                f".{key}: {value} solves one system at a time, and `{next(iter(family.varying))}` "
                "is scanned or random; remove the key, or use `sweep`"
            )
    for k, operation in enumerate(system.operations):
        if not all(map(keeps_trace, operation.maps(system.lattice, "", system.space).values())):
            raise ValueError(
                f".system.operations[{k}]: postselection would change how likely the members of a "
                "family are; give each parameter one value"
            )
    derivatives = [f"{column}_by_{name}" for column in columns for name in family.scanned]
    for name, count in Counter(["time", *family.scanned, *columns, *derivatives]).items():
        if count > 1 or (name in family.scanned and name.endswith("_err")):
            raise ValueError(
                f".system.parameters: `{name}` would be ambiguous in scan.csv; rename the "
                "parameter or the observable"
            )
    points = math.prod(len(parameter.grid()) for parameter in family.scanned.values())
    if family.scanned and points * (len(columns) + len(derivatives)) > _MOST_SCAN_VALUES:
        raise ValueError(
            f".system.parameters: {points} points of {len(columns)} columns and their derivatives "
            f"exceed the limit of {_MOST_SCAN_VALUES} values; use fewer `points`"
        )


def check_all_members_relax(system: System, drives: Sequence[Drive]) -> None:
    """A steady state needs a jump of positive rate at every point of a scan."""
    jumps = [drive for drive in drives if drive.jumps]
    rates = rates_by_site(jumps, system.space)[1].sum(1)
    if np.dot(rates, [drive.least_weight for drive in jumps]) <= ROUND_OFF * rates.sum():
        raise ValueError(
            f".system.parameters: for some {' and '.join(system.family().varying)} no jump has a "
            "positive rate, so nothing relaxes to a steady state; narrow the range"
        )
