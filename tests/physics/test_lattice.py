import pytest
from support.oracle import bonds

from lightning_oqs import Lattice


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("shape", [[1], [2], [5], [2, 2], [2, 3], [1, 4], [3, 4], [2, 2, 3]])
def test_each_pair_of_neighbours_is_one_bond_that_runs_forward(shape, periodic):
    lattice = {"shape": shape, "periodic": periodic}
    assert [list(pair) for pair in Lattice(**lattice).pairs()] == bonds(lattice)


def test_a_cylinder_closes_only_one_axis():
    pairs = Lattice(shape=[3, 3], periodic=[False, True]).pairs()
    assert (2, 0) in pairs
    assert (6, 0) not in pairs


def test_the_snakes_start_where_the_paper_starts_them():
    lattice = Lattice(shape=[3, 3])
    assert [lattice.string(k)[:4].tolist() for k in range(9)] == [
        [0, 1, 2, 3], [0, 1, 2, 5], [0, 3, 6, 7], [2, 5, 8, 7], [2, 1, 0, 3],
        [8, 7, 6, 3], [8, 5, 2, 1], [6, 3, 0, 1], [6, 7, 8, 5],
    ]  # fmt: skip
