"""A warm start is allowed only if the system forgets where it has started."""

import numpy as np
import pytest
import qutip
from support.oracle import embed, qutip_model
from support.systems import plane, random_system, ring

from lightning_oqs import System, to_qutip
from lightning_oqs.physics.analysis.mean_field import mean_field_evolution
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.studies.warm_start import has_one_phase, has_one_steady_state

COLLECTIVE = {"op": "-", "rate": 1, "collective": True}


def jump(op, rate=1, **keys):
    return {"op": op, "rate": rate, **keys}


@pytest.mark.parametrize(
    ("jumps", "expected"),
    [
        ([jump("-")], True),
        ([jump("X"), jump("Z")], True),
        ([COLLECTIVE, jump("-", 4)], True),
        ([{"op": "-", "rate_matrix": [[1, 0.1], [0.1, 1]]}], True),
        ([jump("Z")], False),
        ([jump("--")], False),
        ([jump("-", sites=[0])], False),
        ([COLLECTIVE], False),
        ([COLLECTIVE, jump("-", 1e-3)], False),
        ([{"op": "-", "rate_matrix": [[1, 0.999], [0.999, 1]]}], False),
    ],
)
def test_a_unique_steady_state_has_a_gap_in_qutips_spectrum(jumps, expected):
    system = System(**ring(lattice={"shape": [2]}, hamiltonian=[], jumps=jumps))
    model = to_qutip(system)
    rates = np.sort(-np.linalg.eigvals(qutip.liouvillian(model.H, model.c_ops).full()).real)
    assert has_one_steady_state(system) == (rates[1] > 0.1) == expected


@pytest.mark.parametrize(("coupling", "expected"), [(1.0, True), (1.1, False)])
def test_the_ordered_phase_of_the_xyz_model_has_two_attractors(coupling, expected):
    """Mean-field theory orders above Jy = 1 + 1 / (256 · 0.1) = 1.039."""
    terms = [{"op": {"XX": 0.9, "YY": coupling, "ZZ": 1}, "strength": 1}]
    assert has_one_phase(System(**plane(3, 3, hamiltonian=terms))) == expected


@pytest.mark.parametrize(("field", "expected"), [(0.2, True), (1.4, False), (4, True)])
def test_a_bistable_range_of_the_driven_ising_model_is_found(field, expected):
    """In mean-field theory z (1 + 8 h² + 16 (4 J z)²) = -(1 + 16 (4 J z)²), with J = 1/2."""
    roots = np.roots([64, 64, 1 + 8 * field**2, 1])
    assert (np.isreal(roots).sum() == 1) == expected
    terms = [{"op": "ZZ", "strength": 0.5}, {"op": "X", "strength": field}]
    assert has_one_phase(System(**plane(3, 3, hamiltonian=terms))) == expected


@pytest.mark.parametrize("seed", range(3))
def test_mean_field_theory_has_the_exact_velocity_in_a_product_state(seed):
    system, start = random_system(seed), np.random.default_rng(seed).uniform(-0.5, 0.5, (3, 3))
    paulis = [qutip.sigmax(), qutip.sigmay(), qutip.sigmaz()]
    rho = qutip.tensor([(1 + sum(map(qutip.Qobj.__mul__, paulis, spin))) / 2 for spin in start])
    change = qutip.liouvillian(*qutip_model(system)[:2])(rho)
    exact = [[(embed(letter, [k], 3) * change).tr().real for letter in "XYZ"] for k in range(3)]
    end = mean_field_evolution(Generator(System(**system), Povm("cube")), start[..., None], 1e-6)
    assert (end[..., 0] - start) / 1e-6 == pytest.approx(np.array(exact), abs=1e-4)
