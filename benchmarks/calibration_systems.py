"""Families of random systems of 12 to 64 spins, each with the exact solver that serves it."""

import math

import exact_large
import numpy as np

import lightning_oqs as oqs

OBSERVABLES = [
    *({"name": 2 * letter, "correlation": 2 * letter} for letter in "xyz"),
    *({"name": letter, "op": letter, "each": True} for letter in "xz"),
]
FAMILIES = {}
# Closed or weakly damped, and followed for so long that the network loses the state.
CLOSED_FAMILIES = {}


def family(*shapes, periodic=False, among=FAMILIES):
    """Registers a function of a generator of numbers and a lattice. `small` gives six spins."""

    def register(physics):
        def build(random, small=False):
            shape = shapes[random.integers(len(shapes))]
            shape = [[6], [2, 3]][len(shape) - 1] if small else shape
            lattice = oqs.Lattice(shape=shape, periodic=periodic)

            def draw(low, high, count=None):
                return np.round(random.uniform(low, high, count), 2).tolist()

            terms, jumps, initial, end, solver = physics(draw, lattice)
            system = {
                "lattice": {"shape": shape, "periodic": periodic},
                "hamiltonian": [{"op": op, "strength": s, **dict(*more)} for op, s, *more in terms],
                "jumps": [{"op": op, "rate": rate} for op, rate in jumps.items()],
                "initial": initial,
            }
            task = {"time": {"end": end}} if end else {"task": "steady_state"}
            return {"system": system, **task, "observables": OBSERVABLES}, solver

        among[physics.__name__] = build

    return register


def tilted(polar, azimuth):
    return {"bloch": [math.sin(polar) * math.cos(azimuth), math.sin(polar) * math.sin(azimuth),
                      math.cos(polar)]}  # fmt: skip


@family([4, 4], [3, 5], [4, 5])
def disordered_plane(draw, lattice):
    terms = [("ZZ", draw(-0.8, 0.8, len(lattice.pairs()))), ("Z", draw(-1, 1, lattice.size))]
    return terms, {"-": draw(0.2, 0.8)}, "+x", draw(0.6, 1.3), exact_large.ising


@family([6, 6], [8, 8], periodic=True)
def torus(draw, lattice):
    terms, jumps = [("ZZ", draw(0.3, 0.6)), ("Z", draw(-1, 1))], {"-": draw(0.3, 1), "Z": 0.05}
    return terms, jumps, tilted(draw(0.8, 1.6), 0), draw(0.5, 0.9), exact_large.ising


@family([12], [14], [3, 4])
def long_range(draw, lattice):
    terms, jumps = [("ZZ", draw(0.4, 0.8), {"power": draw(1, 3)})], {"-": draw(0.1, 0.5), "+": 0.1}
    return terms, jumps, "-y", draw(0.6, 1), exact_large.ising


@family([4, 4], [5, 5], periodic=True)
def pulsed_plane(draw, lattice):
    pulse = {"envelope": {"shape": "gaussian", "center": 0.45, "width": draw(0.1, 0.2)}}
    wave = {"envelope": {"shape": "sine", "omega": draw(3, 7)}}
    terms = [("ZZ", draw(0.6, 1.4), pulse), ("Z", draw(0.5, 1.5), wave)]
    return terms, {"-": draw(0.1, 0.6)}, "+x", 1.0, exact_large.ising


@family([24], [48], periodic=True)
def disordered_ring(draw, lattice):
    terms = [("ZZ", draw(0.2, 1, lattice.size)), ("Z", draw(-1, 1, lattice.size))]
    jumps = {"-": draw(0.1, 0.6, lattice.size), "Z": 0.05}
    return terms, jumps, "+y", draw(0.6, 1.2), exact_large.ising


@family([12], [16])
def disordered_chain(draw, lattice):
    terms = [("XX", 0.5), ("YY", 0.5), ("ZZ", draw(0.2, 0.8)), ("Z", draw(-1, 1, lattice.size))]
    neel = ["+z", "-z"] * (lattice.size // 2)
    return terms, {"Z": draw(0.05, 0.3)}, neel, draw(0.8, 1.6), exact_large.chain


@family([12], [20])
def driven_chain(draw, lattice):
    wave = {"envelope": {"shape": "sine", "omega": draw(2, 5), "offset": 0.3}}
    terms = [("ZZ", draw(0.3, 0.8)), ("X", draw(0.8, 1.8), wave), ("Z", draw(-0.5, 0.5))]
    return terms, {"-": draw(0.1, 0.6)}, "-z", draw(1, 1.6), exact_large.chain


@family([16], [32])
def damped_chain(draw, lattice):
    terms = [("XX", draw(0.2, 0.7)), ("ZZ", draw(0.1, 0.4)), ("Y", draw(0.2, 0.6))]
    return terms, {"-": draw(0.7, 1.5)}, "+z", draw(0.8, 1.5), exact_large.chain


@family([3, 4], [4, 4], periodic=True)
def closed_plane(draw, lattice):
    terms = [("ZZ", draw(0.3, 0.7)), ("X", draw(0.6, 1.5))]
    return terms, {}, "+z", draw(0.7, 1.5), exact_large.closed


@family([3, 4])
def driven_plane(draw, lattice):
    ramp = {"envelope": {"shape": "ramp", "start": 0, "stop": 0.4}}
    terms = [("XX", draw(0.2, 0.5)), ("ZZ", draw(0.3, 0.7)), ("Y", draw(0.8, 1.6), ramp)]
    return terms, {"-": draw(0.3, 1)}, "-z", 0.8, exact_large.dense


@family([12], [14])
def steady_chain(draw, lattice):
    terms = [("ZZ", draw(0.2, 0.5)), ("X", draw(0.3, 0.8, lattice.size))]
    return terms, {"-": draw(1.5, 2.5)}, "-z", None, exact_large.chain


@family([12], [14], among=CLOSED_FAMILIES)
def melting_chain(draw, lattice):
    terms = [("XX", 0.5), ("YY", 0.5), ("ZZ", draw(0.2, 0.8))]
    return terms, {}, ["+z", "-z"] * (lattice.size // 2), draw(3, 4), exact_large.closed


@family([12], [14], periodic=True, among=CLOSED_FAMILIES)
def chaotic_ring(draw, lattice):
    terms = [("ZZ", 1.0), ("X", draw(0.8, 1.2)), ("Z", draw(0.4, 0.9))]
    return terms, {}, "+y", draw(1.5, 2.5), exact_large.closed


@family([3, 4], [3, 5], among=CLOSED_FAMILIES)
def reviving_plane(draw, lattice):
    terms = [("ZZ", draw(0.9, 1.1, len(lattice.pairs()))), ("Z", draw(-1, 1))]
    return terms, {"-": draw(0.02, 0.08)}, "+x", 1.7, exact_large.ising


@family([3, 4], among=CLOSED_FAMILIES)
def blockaded_array(draw, lattice):
    terms = [("NN", draw(3, 6), {"power": 6}), ("X", 1.0), ("N", draw(-2, 0, lattice.size))]
    return terms, {}, "-z", draw(2, 2.5), exact_large.closed


@family([4, 4], periodic=True, among=CLOSED_FAMILIES)
def exchange_plane(draw, lattice):
    terms = [("XX", 0.5), ("YY", draw(0.3, 0.7)), ("ZZ", draw(-0.5, 0))]
    return terms, {}, tilted(draw(0.6, 1.2), 0), draw(1.5, 2.5), exact_large.closed
