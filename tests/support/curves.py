"""A comparison with an exact curve that a solver which does not move cannot pass."""

import numpy as np

from support.margins import below


def assert_moves_like(found, exact, limit, name, factor=10):
    """`found` is within `limit` of `exact`, which moves from its first row by `factor` limits."""
    found, exact = np.asarray(found), np.asarray(exact)
    assert found.shape == exact.shape, name
    assert np.abs(exact - exact[0]).max() > factor * limit, f"{name} moves too little for a test"
    below(np.abs(found - exact).max(), limit, name)
