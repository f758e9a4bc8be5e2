import numpy as np
import pytest
from matplotlib.collections import EllipseCollection, QuadMesh
from support.running import solve
from support.systems import CHEAP_SAMPLED, ring

from lightning_oqs import InputError
from lightning_oqs.results.plotting.maps import Colours

pytestmark = pytest.mark.renders

OBSERVABLES = [
    {"name": "z", "op": "Z", "each": True},
    {"name": "s", "structure_factor": "ZZ"},
    {"name": "c", "correlation": "ZZ", "by": "pair"},
]
NEEL = np.array([1, -1, 1, -1, 1, -1])


def at_rest(lattice):
    initial = ["+z" if spin > 0 else "-z" for spin in NEEL]
    system = ring(lattice=lattice, hamiltonian=[], jumps=[], initial=initial)
    return solve(system, time={"end": 0.1, "step": 0.1}, observables=OBSERVABLES, **CHEAP_SAMPLED)


def cells(part, kind):
    return next(drawn for drawn in part.axes[0].collections if isinstance(drawn, kind))


@pytest.mark.slow
def test_a_plane_is_drawn_on_its_lattice_and_over_its_zone_and_its_zeros_stay_white():
    result = at_rest({"shape": [2, 3]})
    spins, zone, pairs = (cells(part, QuadMesh) for part in result.plot().subfigs[:3])
    assert spins.get_array().T.ravel().tolist() == pytest.approx(NEEL, abs=0.02)
    factors = result.array("s")
    assert factors.points[factors.final.argmax()] == pytest.approx([np.pi, np.pi])
    assert zone.get_array()[-1, -1] == pytest.approx(6, abs=0.2)
    assert zone.axes.xaxis.get_major_formatter()(-np.pi / 2) == "-π/2"
    assert result.array("c").values.shape == (2, 6, 6)
    assert np.abs(pairs.get_array()).max() < 0.3 * pairs.norm.vmax
    with pytest.raises(InputError, match="name: sz has no axis"):
        result.array("sz")


@pytest.mark.slow
def test_other_geometries_get_a_disc_for_each_site():
    result = at_rest({"shape": [2, 1], "kind": "kagome"})
    discs = cells(result.plot().subfigs[0], EllipseCollection)
    assert np.array_equal(discs.get_offsets(), result.array("z").points)
    assert discs.get_array().tolist() == pytest.approx(NEEL, abs=0.02)


@pytest.mark.parametrize("size", [1e-8, 0.01])
def test_noise_of_any_size_takes_little_colour_and_a_signal_takes_all(size):
    noise, errors = size * np.random.default_rng(0).normal(size=400), np.full(400, size)
    colours = Colours(noise, errors, scale=1.0)
    assert np.mean(colours.shown == 0) > 0.9
    assert np.abs(colours.shown).max() < 0.4 * colours.style["vmax"]
    assert Colours(np.r_[noise, 0.3], np.r_[errors, size], scale=1.0).style["vmax"] == 0.3
