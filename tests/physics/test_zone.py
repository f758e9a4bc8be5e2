"""Wave vectors and displacements on each geometry."""

import numpy as np
import pytest

from lightning_oqs import Lattice

PERIODIC = [
    ({"shape": [5]}, 5),
    ({"shape": [3, 4]}, 12),
    ({"shape": [2, 3, 2]}, 12),
    ({"shape": [3, 4], "kind": "triangular"}, 12),
    ({"shape": [3, 2], "kind": "honeycomb"}, 18),
    ({"shape": [2, 3], "kind": "kagome"}, 24),
]
SQUARE = Lattice(shape=[5, 3]).coordinates()
TRIANGLES = Lattice(shape=[4, 4], kind="triangular").coordinates()


@pytest.mark.parametrize(("keys", "count"), PERIODIC, ids=str)
def test_the_waves_of_a_periodic_zone_are_complete_and_do_not_see_the_edge(keys, count):
    lattice = Lattice(periodic=True, **keys)
    zone, points = lattice.zone(), lattice.coordinates()
    vectors, numbers = lattice.displacements()
    waves = np.exp(1j * (points - points[:, None]) @ zone.T)
    assert len(zone) == count
    assert np.allclose(waves.mean(2), np.eye(lattice.size))
    assert np.allclose(waves, np.exp(1j * vectors[numbers] @ zone.T))
    assert np.allclose(np.linalg.norm(vectors[numbers], axis=2), lattice.distances())
    assert np.linalg.norm(zone, axis=1).max() < 1.001 * np.pi * max(len(keys["shape"]) ** 0.5, 1)


@pytest.mark.parametrize(
    ("keys", "corner"),
    [
        ({"shape": [5, 3]}, [np.pi, np.pi]),
        ({"positions": 7 * SQUARE}, [np.pi / 7, np.pi / 7]),
        ({"positions": TRIANGLES}, [4 * np.pi / 3, 0]),
        ({"shape": [4, 4], "kind": "triangular"}, [4 * np.pi / 3, 0]),
    ],
)
def test_an_open_zone_holds_the_corner_at_which_order_would_peak(keys, corner):
    lattice = Lattice(**keys)
    points = lattice.coordinates()
    overlaps = np.exp(1j * (lattice.zone() - corner) @ points.T).mean(1)
    assert np.abs(overlaps).max() == pytest.approx(1)


def test_rounded_positions_have_the_displacements_of_exact_ones():
    exact, rounded = (Lattice(positions=p).displacements() for p in (TRIANGLES, TRIANGLES.round(4)))
    assert len(exact[0]) == 49
    assert np.array_equal(exact[1], rounded[1])
