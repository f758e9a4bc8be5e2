"""Chooses the variables of a family that each token takes as inputs.

Every token takes the shared parameters. Of those with a draw for each site or bond it takes the
nearest, whether their sites are read before it or after. They share weights by their offset from
the token, so that a lattice which is uniform on average is learned only once.
"""

import math
from dataclasses import dataclass

import numpy as np
import torch

from lightning_oqs.equation import Equation
from lightning_oqs.networks.conditioning import Inputs
from lightning_oqs.planning.window import influence_distances


@dataclass(frozen=True)
class InputRules:
    """Tuned on `configs/families`.

    Attributes:
        degree: The highest polynomial of a shared parameter. That of degree d has the prior 1/d,
            so that the network prefers smooth curves.
        degree_if_normal: The same for a normal one, in whose tails a polynomial grows.
        most_seen: A token takes at most this many draws of single sites or bonds. The companion of
            a run that leaves any out takes half as many, so that its gap shows their effect.
        nearest: The prior of the draw of rank r is min(1, this / r).
        sines: Their number in a family with random parameters. The polynomials of a scan need none.
    """

    degree: int = 4
    degree_if_normal: int = 2
    most_seen: int = 64
    nearest: float = 2.0
    sines: int = 64


RULES = InputRules()


def choose_inputs(equation: Equation, is_companion: bool) -> tuple[Inputs, str]:
    family = equation.model.family
    shared = [
        (number, degree, (name, degree), 1 / degree)
        for number, (name, sites) in enumerate(family.variables)
        if not sites
        for degree in range(
            1, 1 + (RULES.degree_if_normal if family.varying[name].normal else RULES.degree)
        )
    ]
    own = [
        (number, *variable) for number, variable in enumerate(family.variables) if variable.sites
    ]
    most = RULES.most_seen // (2 if is_companion and len(own) > RULES.most_seen else 1)
    offsets, positions = equation.model.system.lattice.offsets(), np.argsort(equation.order)
    distances = influence_distances(equation, [*equation.start])[:, positions].clip(max=1e30)
    rows = []
    for token, site in enumerate(equation.order):
        marks = [
            (name, *sorted(map(tuple, offsets[site, list(sites)].tolist())))
            for _, name, sites in own
        ]
        apart = [round(float(distances[token, list(sites)].mean()), 6) for *_, sites in own]
        ranks = np.searchsorted(np.sort(apart), apart, side="right")
        # Ties are broken by the offset, so that translations keep the choice.
        nearest = sorted(range(len(own)), key=lambda k: (apart[k], marks[k]))[:most]
        priors = np.minimum(RULES.nearest / ranks, 1.0)
        rows.append([*shared, *((own[k][0], 1, marks[k], priors[k]) for k in nearest)])
    numbers: dict[object, int] = {}
    wires = np.array(
        [[(v, d, numbers.setdefault(m, len(numbers))) for v, d, m, _ in row] for row in rows]
    )
    slots = wires[..., 2].ravel()
    means = np.bincount(slots, [prior for row in rows for *_, prior in row]) / np.bincount(slots)
    phases = torch.arange(RULES.sines * family.is_random) * (2 * math.pi / RULES.sines)
    inputs = Inputs._make([*torch.tensor(wires).unbind(2), torch.tensor(means).float(), phases])
    some = (
        f", of whose {len(own)} draws a token takes the nearest {most}" if len(own) > most else ""
    )
    return (
        inputs,
        f"One network holds all members. Its inputs include {', '.join(family.varying)}{some}.",
    )
