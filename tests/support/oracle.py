"""Answers from QuTiP and from closed forms, built without the package's help."""

import itertools

import numpy as np
import qutip
from scipy.linalg import expm

from support.margins import above, below

SPINS = ("sx", "sy", "sz")
LETTERS = {
    "I": qutip.qeye(2),
    "X": qutip.sigmax(),
    "Y": qutip.sigmay(),
    "Z": qutip.sigmaz(),
    "+": qutip.sigmap(),
    "-": qutip.sigmam(),
    "N": qutip.fock_dm(2, 0),
}


def size_of(system):
    lattice = system["lattice"]
    return len(lattice["positions"]) if "positions" in lattice else int(np.prod(lattice["shape"]))


def embed(word, sites, size):
    factors = dict(zip(sites, word, strict=True))
    return qutip.tensor([LETTERS[factors.get(site, "I")] for site in range(size)])


def bonds(lattice):
    if "positions" in lattice:
        pairs = itertools.combinations(range(len(lattice["positions"])), 2)
        lengths = {pair: distance_of(lattice, pair) for pair in pairs}
        return [list(p) for p, length in lengths.items() if length < 1.001 * min(lengths.values())]
    shape, found = lattice["shape"], {}
    for point, axis in itertools.product(np.ndindex(*shape), range(len(shape))):
        after = np.add(point, np.eye(len(shape), dtype=int)[axis])
        if lattice.get("periodic") or after[axis] < shape[axis]:
            pair = [int(np.ravel_multi_index(p, shape, mode="wrap")) for p in (point, after)]
            found.setdefault(frozenset(pair), pair)
    return [pair for key, pair in found.items() if len(key) == 2]


def distance_of(lattice, pair):
    return np.linalg.norm(np.subtract(*(lattice["positions"][site] for site in pair)))


def cross_dissipator(operators, rates):
    """Σ Γ_ij (A_i ρ A_j† - ½{A_j† A_i, ρ}), term by term.

    QuTiP's `lindblad_dissipator(a, b)` has a†b in the braces, and loses the trace for a complex Γ.
    """
    return sum(
        rates[i][j]
        * (qutip.sprepost(a, b.dag()) - (qutip.spre(b.dag() * a) + qutip.spost(b.dag() * a)) / 2)
        for (i, a), (j, b) in itertools.product(enumerate(operators), repeat=2)
    )


def qutip_model(system):
    """`power` needs `positions`. A rate matrix becomes a superoperator among the jumps."""
    size, lattice = size_of(system), system["lattice"]

    def placed(term):
        if "power" in term:
            return [
                embed(term["op"], pair, size) / distance_of(lattice, pair) ** term["power"]
                for pair in itertools.combinations(range(size), 2)
            ]
        everywhere = range(size) if len(term["op"]) == 1 else bonds(system["lattice"])
        return [
            embed(term["op"], np.ravel(s).tolist(), size) for s in term.get("sites", everywhere)
        ]

    terms = [term["strength"] * op for term in system["hamiltonian"] for op in placed(term)]
    jumps = []
    for jump in system["jumps"]:
        if "rate_matrix" in jump:
            jumps.append(cross_dissipator(placed(jump), jump["rate_matrix"]))
        else:
            operators = [sum(placed(jump))] if jump.get("collective") else placed(jump)
            jumps += [jump["rate"] ** 0.5 * op for op in operators]
    labels = (
        system["initial"] if isinstance(system["initial"], list) else [system["initial"]] * size
    )
    rho = qutip.tensor([(1 + int(f"{sign}1") * LETTERS[axis.upper()]) / 2 for sign, axis in labels])
    return sum(terms, qutip.qzero([2] * size)), jumps, rho


def liouvillian_of(system):
    hamiltonian, jumps, _ = qutip_model(system)
    dissipators = (jump if jump.issuper else qutip.lindblad_dissipator(jump) for jump in jumps)
    return sum(dissipators, qutip.liouvillian(hamiltonian))


def spin_operators(size):
    return [sum(embed(letter, [k], size) for k in range(size)) / size for letter in "XYZ"]


def miss(result, hamiltonian, jumps, rho, **options):
    """The largest difference from QuTiP in sx, sy and sz, over all rows."""
    e_ops = spin_operators(len(rho.dims[0]))
    exact = qutip.mesolve(
        hamiltonian, rho, result.times, jumps, e_ops=e_ops, options=options or None
    )
    return np.abs([result.values[name] for name in SPINS] - np.array(exact.expect)).max()


def true_errors(result, system):
    """The miss in each row of sx, sy, sz, and of `z_k` and `xx_1` where the result has them."""
    hamiltonian, jumps, rho = qutip_model(system)
    states, size = qutip.mesolve(hamiltonian, rho, result.times, jumps).states, size_of(system)

    def mean(word, *sites):
        return qutip.expect(embed(word, sites, size), states)

    exact = dict(zip(SPINS, qutip.expect(spin_operators(size), states), strict=True))
    exact |= {f"z_{k}": mean("Z", k) for k in range(size)}
    pairs = [mean("XX", i, j) - mean("X", i) * mean("X", j) for i, j in bonds(system["lattice"])]
    exact["xx_1"] = np.mean(pairs, 0)
    return {n: np.abs(result.values[n] - exact[n]) for n in exact if n in result.values}


def mistakes(system):
    """The system with one thing wrong: a term or a jump dropped, or the sign of a term flipped."""
    for key in ("hamiltonian", "jumps"):
        for k, term in enumerate(system[key]):
            others = [*system[key][:k], *system[key][k + 1 :]]
            yield f"without {key}[{k}]", {**system, key: others}
            if key == "hamiltonian":
                flipped = {**term, "strength": -term["strength"]}
                yield f"{key}[{k}] flipped", {**system, key: [*others, flipped]}


def assert_follows(result, system, limit, start=None):
    """The curves are QuTiP's to within `limit`, and those of no mistaken system are."""

    def distance(other):
        hamiltonian, jumps, rho = qutip_model(other)
        return miss(result, hamiltonian, jumps, rho if start is None else start)

    below(distance(system), limit)
    for name, wrong in mistakes(system):
        above(distance(wrong), limit, name, margin=1)


def ising_closed_form(couplings, field, decay, time):
    """<σ+_j> and <σ+_j Z_k> for H = Σ_(j<k) J_jk Z_j Z_k + field Σ Z, with decay, from +x.

    After Foss-Feig et al., Phys. Rev. A 87, 042101: each other spin k multiplies <σ+_j> by a factor
    that follows from a closed equation for (<σ+_j>, <σ+_j Z_k>).
    """
    relaxing, swap = np.array([[0, 0], [-decay, -decay]]), np.array([[0, 1], [1, 0]])
    factors = expm(time * (relaxing + 2j * couplings[..., None, None] * swap))[..., 0]
    single = np.exp((2j * field - decay / 2) * time) / 2 * factors[..., 0].prod(1)
    return single, single[:, None] * factors[..., 1] / factors[..., 0]
