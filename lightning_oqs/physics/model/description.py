"""The parts of a system in words, for `lightning-oqs check` and for notebooks."""

import numpy as np

from lightning_oqs.physics.geometry.lattice import Lattice
from lightning_oqs.physics.model.operations import Operation
from lightning_oqs.physics.model.parameters import Parameter
from lightning_oqs.physics.model.terms import Jump, Term
from lightning_oqs.physics.sites.space import Space
from lightning_oqs.physics.sites.words import word_length
from lightning_oqs.schema import brief, plain


def op_name(entry: Term | Jump) -> str:
    return " + ".join(word if c == 1 else f"({plain(c)}) {word}" for word, c in entry.op.items())


def describe_lattice(lattice: Lattice, space: Space) -> str:
    return f"{space.describe()}, {lattice.describe()}, {len(lattice.pairs())} bonds"


def describe_sites(space: Space) -> list[tuple[str, str]]:
    """A line for each kind of site, unless all are spins ½."""
    kinds = {one: [k for k, site in enumerate(space.sites) if site == one] for one in space.sites}
    if len(kinds) == 1:
        return [] if space.spins else [("Site", f"each is {space.sites[0]}")]
    return [("Site", f"{kind} at {brief(sites)}") for kind, sites in kinds.items()]


def describe_positions(lattice: Lattice) -> list[tuple[str, str]]:
    if lattice.positions is None or lattice.size == 1:
        return []
    extent = " x ".join(f"{length:.4g}" for length in np.ptp(lattice.coordinates(), axis=0))
    nearest = _span(np.sort(lattice.distances())[:, 1])
    lines = [("Array", f"it spans {extent}, and an atom's nearest neighbour is {nearest} away.")]
    if lattice.bonds is None and (lone := lattice.size - len(np.unique(lattice.pairs()))):
        remark = (
            f"Only the closest pairs are bonds, so {lone} atoms have none. Two-site ops without "
            "`power` or `sites`, and `correlation`, leave them out; `bonds` names other pairs."
        )
        lines.append(("Bonds", remark))
    return lines


def describe_parameter(name: str, value: float | Parameter) -> str:
    if not isinstance(value, Parameter):
        return f"{name} = {value:g}"
    if value.range:
        return f"{name} is scanned from {_span(value.grid())}, at {len(value.grid())} points"
    if value.normal:
        kind = f"normal, with mean {value.normal[0]:g} and standard deviation {value.normal[1]:g}"
    elif value.uniform:
        kind = f"uniform from {_span(np.array(value.uniform))}"
    else:
        kind = f"1 with the probability {value.bernoulli:g}, and otherwise 0"
    drawn = {
        False: "once for the whole system",
        True: "for each placement",
        "site": "for each site",
    }
    return f"{name} is {kind}, drawn {drawn[value.each]}"


def describe_term(term: Term | Jump, lattice: Lattice) -> str:
    parts, placed = [op_name(term)], term.with_ones().placed(lattice, "")
    if isinstance(term, Jump) and term.is_shared:
        sites = len(term.sites or placed.sites)
        if term.rate_matrix is None:
            rate = term.rate if term.formulas else f"{term.rate:g}"
            parts.append(f"rate {rate}, collective over {sites} sites")
        else:
            rates = _span(np.linalg.eigvalsh(term.rate_matrix).clip(min=0))
            parts.append(f"a rate matrix over {sites} sites, whose modes have rates {rates}")
    else:
        parts.append(f"{term.amount_key} {brief(plain(term.amount))}")
        parts += [f"over distance^{term.power:g}"] if term.power else []
        if isinstance(term, Term) and term.axis:
            parts.append(f"times 1 - 3 cos^2 of the angle to {term.axis}")
        parts.append(f"on {_count_sites(len(placed.sites), word_length(term.op))}")
        if placed.sites and not term.formulas and (term.power or isinstance(term.amount, list)):
            sizes = "rates" if isinstance(term, Jump) else "absolute strengths"
            parts.append(f"at {sizes} {_span(np.abs(placed.numbers))}")
    parts += [f"times {term.model_dump()['envelope']}"] if term.envelope is not None else []
    return ", ".join(parts)


def describe_operation(operation: Operation) -> str:
    keys = operation.model_dump(exclude_defaults=True)
    return ", ".join(f"{key} {brief(value)}" for key, value in keys.items())


def _count_sites(count: int, length: int) -> str:
    """Such as "1 site", "12 pairs of sites" or "2 groups of 3 sites"."""
    noun = {1: "site{}", 2: "pair{} of sites"}.get(length, f"group{{}} of {length} sites")
    return f"{count} {noun.format('' if count == 1 else 's')}"


def _span(values: np.ndarray) -> str:
    return " to ".join(dict.fromkeys(f"{value:.4g}" for value in (values.min(), values.max())))
