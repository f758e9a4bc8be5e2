"""Systems whose sites have any number of levels, and QuTiP's model of each, built apart."""

import functools

import numpy as np
import qutip

from support.oracle import LETTERS, bonds, cross_dissipator, size_of

HOPPING = {"adag a": 1, "a adag": 1}


def idle(dimensions):
    """A chain of weakly coupled modes."""
    return bosons([len(dimensions)], site=[{"boson": d} for d in dimensions])


def bosons(shape, levels=3, periodic=False, interaction=1.0, **changes):
    return {
        "lattice": {"shape": shape, "periodic": periodic},
        "site": {"boson": levels},
        "hamiltonian": [
            {"op": "n", "strength": -1.0},
            {"op": "adag*adag*a*a", "strength": interaction},
            {"op": {"a": 1, "adag": 1}, "strength": 1.0},
            {"op": HOPPING, "strength": -0.6},
        ],
        "jumps": [{"op": "a", "rate": 1.0}],
        "initial": {"level": 0},
        **changes,
    }


def sites_of(system):
    site = system.get("site", {"spin": 0.5})
    return site if isinstance(site, list) else [site] * size_of(system)


def dimension(site):
    return site.get("boson") or len(site.get("levels", ())) or round(2 * site["spin"] + 1)


def named(site, name):
    d = dimension(site)
    if name.startswith("|"):
        levels = site.get("levels", [])
        ends = (levels.index(x) if x in levels else int(x) for x in name[1:-1].split("><"))
        return qutip.projection(d, *ends)
    if name.startswith("S"):
        return qutip.jmat(site["spin"], name[1])
    known = {"a": qutip.destroy(d), "adag": qutip.create(d), "n": qutip.num(d), "I": qutip.qeye(d)}
    return (LETTERS | known)[name]


def embed(system, op, where):
    """A word with a space between its names, or a mapping of such words, on these sites."""
    if isinstance(op, dict):
        return sum(c * embed(system, word, where) for word, c in op.items())
    names = dict(zip(where, op.split(), strict=True))
    return qutip.tensor(
        [
            functools.reduce(
                qutip.Qobj.__mul__, (named(site, x) for x in names.get(k, "I").split("*"))
            )
            for k, site in enumerate(sites_of(system))
        ]
    )


def placed(system, term):
    length = len((next(iter(term["op"])) if isinstance(term["op"], dict) else term["op"]).split())
    everywhere = range(size_of(system)) if length == 1 else bonds(system["lattice"])
    return [embed(system, term["op"], np.ravel(s).tolist()) for s in term.get("sites", everywhere)]


def qutip_model(system):
    """H, the jumps and ρ, for an `initial` of levels and kets."""
    sites = sites_of(system)
    hamiltonian = 0 * embed(system, "I", [0])
    for term in system.get("hamiltonian", ()):
        hamiltonian += term["strength"] * sum(placed(system, term))
    jumps = []
    for jump in system["jumps"]:
        operators = placed(system, jump)
        if "rate_matrix" in jump:
            jumps.append(cross_dissipator(operators, jump["rate_matrix"]))
        else:
            jumps += [
                jump["rate"] ** 0.5 * x
                for x in ([sum(operators)] if "collective" in jump else operators)
            ]
    starts = (
        system["initial"]
        if isinstance(system["initial"], list)
        else [system["initial"]] * len(sites)
    )
    factors = [
        named(site, "|{level}><{level}|".format(**start))
        if "level" in start
        else qutip.Qobj(np.array(start["ket"], dtype=complex)).unit().proj()
        for site, start in zip(sites, starts, strict=True)
    ]
    return hamiltonian, jumps, qutip.tensor(factors)


def liouvillian_of(system):
    hamiltonian, jumps, _ = qutip_model(system)
    dissipators = (jump if jump.issuper else qutip.lindblad_dissipator(jump) for jump in jumps)
    return sum(dissipators, qutip.liouvillian(hamiltonian))


def random_system(seed, dimensions):
    """Random kinds of sites, with a field and a decay on each, and couplings around a ring."""
    random, size = np.random.default_rng(seed), len(dimensions)
    kinds = [
        [{"boson": d}, {"spin": (d - 1) / 2}, {"levels": list("pqrst"[:d])}][random.integers(3)]
        for d in dimensions
    ]

    def ladder(k):
        if "levels" in kinds[k]:
            return f"|p><{kinds[k]['levels'][-1]}|", f"|{kinds[k]['levels'][-1]}><p|"
        return ("a", "adag") if "boson" in kinds[k] else ("S-", "S+")

    def number():
        return float(random.uniform(0.3, 0.9))

    hamiltonian, jumps = [], []
    for k in range(size):
        (down, up), (next_down, next_up) = ladder(k), ladder((k + 1) % size)
        phase = complex(np.exp(2j * np.pi * random.uniform()))
        field = {down: phase, up: phase.conjugate(), f"{up}*{down}": number()}
        exchange = {f"{up} {next_down}": phase, f"{down} {next_up}": phase.conjugate()}
        hamiltonian.append({"op": field, "strength": number(), "sites": [[k]]})
        hamiltonian.append({"op": exchange, "strength": number(), "sites": [[k, (k + 1) % size]]})
        jumps.append({"op": down, "rate": number(), "sites": [[k]]})
    kets = [random.normal(size=(d, 2)) @ [1, 1j] for d in dimensions]
    return {
        "lattice": {"shape": [size], "periodic": True},
        "site": kinds,
        "hamiltonian": hamiltonian,
        "jumps": jumps,
        "initial": [{"ket": (ket / np.linalg.norm(ket)).tolist()} for ket in kets],
    }
