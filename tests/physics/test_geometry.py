"""Atoms at given positions, and the named lattices."""

import itertools
import re

import numpy as np
import pytest
from scipy.spatial.distance import cdist, pdist
from scipy.stats import special_ortho_group
from support.dense import problem_of
from support.oracle import bonds
from support.systems import ring

from lightning_oqs import Config, InputError, Lattice, System, Term
from lightning_oqs.planning.network import is_irregular
from lightning_oqs.schema import read_spec

KINDS = {"triangular": (1, 6), "honeycomb": (2, 3), "kagome": (3, 4)}  # Sites a cell, neighbours.


def grid(*shape):
    return np.array(list(np.ndindex(*shape)), dtype=float)


def circle(count):
    angles = 2 * np.pi * np.arange(count) / count
    return np.c_[np.cos(angles), np.sin(angles)]


def cloud(count, dimensions=2):
    return np.random.default_rng(count).random((count, dimensions))


def jittered(points, seed=0):
    return points + np.random.default_rng(seed).uniform(-0.1, 0.1, points.shape)


def moved(points, seed=0, dimensions=None):
    """Rotated, shifted and given in metres."""
    dimensions = dimensions or points.shape[1]
    rotation = special_ortho_group.rvs(dimensions, random_state=seed)[: points.shape[1]]
    return (points @ rotation + 17.3) * 4e-6


def shuffled_order(points, seed=0):
    """The reading order, in the numbers of `points`, of a lattice that got them shuffled."""
    shuffle = np.random.default_rng(seed).permutation(len(points))
    return shuffle[Lattice(positions=points[shuffle]).string(0)]


def classes(labels):
    """For each pair, the first pair with the same label."""
    flat = labels.reshape(-1, labels.shape[-1])
    _, first, index = np.unique(flat, axis=0, return_index=True, return_inverse=True)
    return first[index.ravel()].tolist()


ARRAYS = {
    "square": grid(4, 4),
    "cube": grid(3, 3, 3),
    "ring": circle(9),
    "kagome": Lattice(kind="kagome", shape=[3, 3]).coordinates(),
    "jittered": jittered(grid(5, 6)),
    "line": cloud(12, 1),
    "cloud": cloud(60),
    "ball": cloud(40, 3),
    "far apart": np.r_[cloud(15), cloud(14) + 50],
}


@pytest.mark.parametrize("positions", [[0, 2, 3], (0, "2", "6/2"), np.array([[0], [2], [3]])])
def test_a_flat_list_is_a_line(positions):
    lattice = Lattice(positions=positions)
    assert (lattice.coordinates().tolist(), lattice.pairs()) == ([[0], [2], [3]], [(1, 2)])
    assert Lattice(**lattice.model_dump()) == lattice


def test_bonds_are_the_closest_pairs_within_a_thousandth():
    assert Lattice(positions=[0, 1, 2.0009, 3.003]).pairs() == [(0, 1), (1, 2)]
    lattice = {"positions": ARRAYS["kagome"]}
    assert list(map(list, Lattice(**lattice).pairs())) == bonds(lattice)


def test_bonds_of_ones_own_change_the_distances_only_of_a_box():
    own = {"bonds": [[0, 2], [2, 1]]}
    assert Lattice(positions=[0, 3, 7], **own).pairs() == [(0, 2), (2, 1)]
    assert Lattice(positions=[0, 3, 7], **own).distances()[0].tolist() == [0, 3, 7]
    assert Lattice(shape=[3], **own).distances()[0].tolist() == [0, 2, 1]


@pytest.mark.parametrize("jitter", [False, True])
@pytest.mark.parametrize("shape", [(2, 2), (6, 2), (4, 3), (5, 5), (12, 9), (4, 3, 2), (4, 4, 4)])
def test_a_grid_is_read_row_by_row_with_its_short_side_fastest(shape, jitter):
    points = grid(*shape)
    for seed in range(6):
        seen = moved(jittered(points, seed) if jitter else points, seed, 3 if seed % 2 else None)
        read = points[shuffled_order(seen, seed)]
        assert np.array_equal(pdist(read), pdist(points)), seed


def test_a_grid_that_is_listed_row_by_row_is_read_as_listed():
    for points in (grid(4, 4), grid(3, 3, 3), grid(5, 3) * [7, 1], grid(5, 3) * [1, 1.5]):
        assert Lattice(positions=points).string(0).tolist() == list(range(len(points)))


def test_a_triangular_array_is_read_along_its_bonds():
    points = Lattice(kind="triangular", shape=[7, 4]).coordinates()
    for seed in range(4):
        read = points[shuffled_order(moved(points + 0.5 * jittered(0 * points, seed), seed))]
        assert np.isclose(np.linalg.norm(np.diff(read, axis=0), axis=1), 1).sum() == 7 * 3


@pytest.mark.parametrize(
    "points",
    [circle(12)[:9], np.c_[np.arange(9), np.arange(9) % 2 * 0.8], np.sort(cloud(9, 1), 0) * [1, 2]],
    ids=["arc", "zigzag", "uneven"],
)
def test_a_chain_is_read_from_end_to_end(points):
    assert shuffled_order(moved(points)).tolist() in ([*range(9)], [*range(9)][::-1])


def test_a_ring_is_read_round_and_shares_as_a_periodic_chain():
    assert set(np.diff(shuffled_order(jittered(2 * circle(12)))) % 12) in ({1}, {11})
    box = Lattice(shape=[12], periodic=True)
    assert classes(Lattice(positions=circle(12)).offsets()) == classes(box.offsets())


def test_a_cloud_is_read_in_strips_across_its_short_side():
    points = cloud(200) * [40, 5]
    read = points[shuffled_order(moved(points))]
    assert np.abs(np.diff(read[:, 0])).max() < 3
    assert np.median(np.abs(np.diff(read[:, 1]))) < 1.5


@pytest.mark.parametrize("points", ARRAYS.values(), ids=ARRAYS)
def test_order_and_labels_depend_on_neither_numbering_nor_unit(points):
    shuffle = np.random.default_rng(1).permutation(len(points))
    lattice, other = Lattice(positions=points), Lattice(positions=points[shuffle] * 3.7e-6)
    assert sorted(lattice.string(0)) == list(range(len(points)))
    assert np.array_equal(shuffle[other.string(0)], lattice.string(0))
    assert np.array_equal(other.offsets(), lattice.offsets()[np.ix_(shuffle, shuffle)])
    assert lattice.offsets().dtype.kind == "i"
    assert all(len(np.unique(row, axis=0)) == len(points) for row in lattice.offsets())


@pytest.mark.parametrize(
    "points",
    [
        grid(2, 2),
        grid(3, 5),
        grid(3, 3, 2),
        grid(4, 4) * [1, 1.37],
        grid(9, 9)[cloud(81, 1)[:, 0] < 0.6],
        *(Lattice(kind=kind, shape=[3, 4]).coordinates() for kind in KINDS),
    ],
    ids=len,
)
def test_in_a_regular_array_labels_are_equal_just_where_the_steps_are(points):
    steps = (points[None] - points[:, None]).round(6) + 0.0
    for seen in (points, points.round(3), moved(points), moved(points, 1, 3)):
        assert classes(Lattice(positions=seen).offsets()) == classes(steps)


def test_a_cloud_has_few_labels_among_near_atoms():
    points = cloud(400) * 20
    near = Lattice(positions=points).offsets()[cdist(points, points) < 2.5]
    assert len(near) > 6000
    assert len(np.unique(near, axis=0)) < 300


@pytest.mark.parametrize(
    ("points", "count"),
    [
        (grid(1), 1),
        (grid(5), 2),
        (moved(grid(3, 4)), 4),
        (moved(grid(4, 4), dimensions=3), 8),
        (moved(grid(3, 3, 3)), 48),
        (circle(7).round(3), 14),
        (cloud(9), 1),
        (jittered(grid(3, 3)), 1),
    ],
)
def test_the_point_group_has_all_rotations_and_reflections(points, count):
    elements = Lattice(positions=points).turns()
    assert len({tuple(element) for element in elements}) == len(elements) == count
    assert elements[0].tolist() == list(range(len(points)))
    assert all(np.allclose(pdist(points[element]), pdist(points), 2e-3, 0) for element in elements)


def test_a_rotated_grid_is_as_regular_and_symmetric_as_the_box():
    terms = {"hamiltonian": [{"op": "ZZ", "strength": 1, "power": 3}], "initial": "+x"}
    box = problem_of(ring(lattice={"shape": [4, 4]}, **terms))
    array = problem_of(ring(lattice={"positions": moved(grid(4, 4))[::-1] / 4e-6}, **terms))
    assert np.array_equal(
        array.equation.symmetries.elements()[0], box.equation.symmetries.elements()[0]
    )
    assert is_irregular(array.equation) == is_irregular(box.equation)
    assert not array.equation.symmetries.uniform


@pytest.mark.parametrize("disorder", [0, 0.01])
def test_round_off_makes_no_array_irregular(disorder):
    # NN puts a field on each atom: a sum over its partners, in an order of its own.
    points = grid(7, 7) + disorder * np.random.default_rng(0).normal(size=(49, 2))
    terms = [{"op": "NN", "strength": 1, "power": 6}]
    problem = problem_of(ring(lattice={"positions": points}, hamiltonian=terms))
    assert is_irregular(problem.equation) == bool(disorder)


@pytest.mark.parametrize("kind", KINDS)
def test_on_a_torus_every_site_has_all_its_neighbours_and_symmetries(kind):
    lattice, (per_cell, neighbours) = Lattice(kind=kind, shape=[3, 3], periodic=True), KINDS[kind]
    pairs, distances = lattice.pairs(), lattice.distances()
    assert np.bincount(np.ravel(pairs)).tolist() == [neighbours] * 9 * per_cell
    assert {distances[pair] for pair in pairs} == {1}
    assert (len(lattice.turns()), len(lattice.translations())) == (12, 9)
    assert lattice.turns()[0].tolist() == list(range(lattice.size))
    assert all(np.array_equal(distances[np.ix_(t, t)], distances) for t in lattice.turns())
    # The bonds keep their direction, so a word such as XY is the same after a translation.
    assert all({(t[i], t[j]) for i, j in pairs} == set(pairs) for t in lattice.translations())


@pytest.mark.parametrize("periodic", [False, True, [True, False], [False, True]])
@pytest.mark.parametrize("shape", [[1, 3], [2, 2], [2, 11], [5, 3]])
@pytest.mark.parametrize("kind", KINDS)
def test_distances_are_the_shortest_over_all_images(kind, shape, periodic):
    lattice = Lattice(kind=kind, shape=shape, periodic=periodic)
    side = {"triangular": 1, "honeycomb": 3**0.5, "kagome": 2}[kind]
    edges = side * np.array([[1, 0], [0.5, 0.75**0.5]]) * (np.array(shape) * periodic)[:, None]
    points, shifts = lattice.coordinates(), itertools.product(range(-6, 7), repeat=2)
    shortest = np.min([cdist(points, points + shift @ edges) for shift in shifts], axis=0)
    assert np.allclose(lattice.distances(), shortest)
    nearest = np.argwhere(np.triu(np.isclose(shortest, 1))).tolist()
    assert sorted(map(sorted, lattice.pairs())) == nearest
    assert all(len(np.unique(row, axis=0)) == lattice.size for row in lattice.offsets())
    assert all(np.allclose(shortest[np.ix_(t, t)], shortest) for t in lattice.turns())


def test_sublattices_that_start_differently_do_not_share_their_start():
    lattice = {"kind": "honeycomb", "shape": [3, 3], "periodic": True}
    problem = problem_of(ring(lattice=lattice, hamiltonian=[], initial=["up", "down"] * 9))
    start = problem.equation.marginals().float()
    found = problem.state.network(start.argmax(1)[None].byte())[0]
    assert problem.equation.symmetries.has_translation
    assert np.allclose(found.detach(), start, atol=1e-5)
    triangular = ring(lattice=lattice | {"kind": "triangular"})
    assert problem_of(triangular).equation.symmetries.uniform


def couplings(lattice, **keys):
    operators = Term(op="ZZ", strength=2, **keys).operators(Lattice(**lattice), "")
    return {(i, j): c for operator in operators for ((i, _), (j, _)), c in operator.items()}


def test_an_axis_gives_dipoles_their_angle():
    found = couplings({"positions": [[0, 0], [2, 0], [0, 1]]}, power=3, axis=[3, 0, 4])
    squares = {(0, 1): (4, 0.36), (0, 2): (1, 0), (1, 2): (5, 0.36 * 4 / 5)}
    assert found == pytest.approx({k: 2 * (1 - 3 * c) / r**1.5 for k, (r, c) in squares.items()})
    assert couplings({"shape": [2]}, power=3, axis=[1, 1, 1]) == {(0, 1): 0}


@pytest.mark.parametrize("kind", [None, "triangular"])
def test_on_a_torus_the_angle_is_averaged_over_equally_near_images(kind):
    lattice, axis = Lattice(kind=kind, shape=[4, 4], periodic=True), np.array([0.6, 0.8, 0])
    points, factors = lattice.coordinates(), lattice.dipolar_factors(list(axis))
    shifts = 4 * np.array(list(itertools.product((-1, 0, 1), repeat=2))) @ points[[4, 1]]
    for i, j in itertools.permutations(range(16), 2):
        images = points[j] - points[i] + shifts
        lengths = np.linalg.norm(images, axis=1)
        cosines = (images @ axis[:2] / lengths)[lengths < lengths.min() + 1e-9]
        assert factors[i, j] == pytest.approx(np.mean(1 - 3 * cosines**2))


def dipoles(**keys):
    return [{"op": "ZZ", "strength": 1, "power": 3, **keys}]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lattice": {}}, "lattice.shape: this key is missing or empty; add it, or `positions`"),
        ({"lattice": {"positions": []}}, "lattice.positions: [] is not a list of atoms"),
        ({"lattice": {"positions": [0, 1, 1e-12]}}, "atoms 0 and 2 are both at [0.0]"),
        ({"lattice": {"positions": [[0, 0], [1]]}}, "atom 1 is at [1], and atom 0 at [0.0, 0.0]"),
        ({"lattice": {"positions": np.eye(4)}}, "atom 0 has 4 coordinates"),
        ({"lattice": {"positions": [0, "a"]}}, "for atom 1, 'a' is not a number"),
        ({"lattice": {"positions": [0, np.nan]}}, "for atom 1, nan is not finite"),
        ({"lattice": {"positions": range(1025)}}, "1025 atoms; the limit is 1024"),
        ({"lattice": {"positions": [0, 1], "periodic": True}}, "periodic: True does not go with"),
        ({"lattice": {"positions": [0, 1], "shape": 2}}, "shape: [2] does not go with"),
        ({"lattice": {"positions": [0, 1], "kind": "kagome"}}, "kind: kagome does not go with"),
        ({"lattice": {"positions": [0, 1], "bonds": [0, 2]}}, "bonds: [0, 2] is out of range"),
        ({"lattice": {"kind": "square", "shape": [2, 2]}}, "kind: 'square' is not one of"),
        ({"lattice": {"kind": "kagome", "shape": 4}}, "shape: [4] must count the cells"),
        ({"lattice": {"kind": "kagome", "shape": [20, 20]}}, "is 1200 spins"),
        ({"hamiltonian": dipoles(axis=[0, 0, 0])}, "axis: [0, 0, 0] is not a direction"),
        ({"hamiltonian": dipoles(axis=[0, 1])}, "axis: [0, 1] is not a direction"),
        ({"hamiltonian": dipoles(axis=[0, 0, 1], power=None)}, "goes with `power`"),
        (
            {"hamiltonian": dipoles(axis=[0, 0, 1]), "lattice": {"shape": 2, "bonds": [0, 1]}},
            "hamiltonian[0].axis: [0.0, 0.0, 1.0] needs angles",
        ),
        (
            {"hamiltonian": dipoles(power=50), "lattice": {"positions": [0, 1e-9]}},
            "hamiltonian[0].power: 50 makes the strength too large at the distance 1e-09",
        ),
    ],
)
def test_bad_geometry_is_refused_by_name(changes, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read_spec(System, ring(**changes))


def test_snakes_need_a_box():
    system = ring(lattice={"kind": "triangular", "shape": [2, 2]})
    with pytest.raises(ValueError, match="snakes need a plane box, not triangular"):
        Config(system=system, time={"end": 1}, network={"strings": 1})
