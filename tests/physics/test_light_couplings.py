"""Waveguides, and atoms in free space that each have their own dipole."""

import itertools
import re

import numpy as np
import pytest
import qutip
from support.oracle import embed

import lightning_oqs as oqs


def model_of(points, couplings, initial="up"):
    hamiltonian, jumps = couplings
    keys = {"hamiltonian": hamiltonian, "jumps": jumps, "initial": initial}
    return oqs.to_qutip(oqs.System(lattice={"positions": points}, **keys))


def test_a_chiral_waveguide_is_two_cascaded_systems():
    """Gardiner and Carmichael's equation, for the atoms in the order in which light meets them."""
    x, rates, k = np.array([0.9, 0.0, 0.35]), ([0.5, 1.0, 0.2], [0.3, 0.0, 0.7]), 2 * np.pi / 1.3
    expected = 0
    for sign, own in zip((1, -1), rates, strict=True):
        fields = [
            own[j] ** 0.5 * np.exp(-1j * sign * k * x[j]) * embed("-", [j], 3)
            for j in np.argsort(sign * x)
        ]
        expected += sum(map(qutip.lindblad_dissipator, fields))
        for source, target in itertools.combinations(fields, 2):
            expected += qutip.sprepost(source, target.dag()) - qutip.spre(target.dag() * source)
            expected += qutip.sprepost(target, source.dag()) - qutip.spost(source.dag() * target)
    model = model_of(x, oqs.waveguide(x, 1.3, *rates))
    assert (qutip.liouvillian(model.H, model.c_ops) - expected).norm("max") < 1e-12


def test_a_symmetric_waveguide_has_real_couplings():
    (term,), (jump,) = oqs.waveguide(oqs.Lattice(shape=[3]), wavelength=4)
    assert term.strength == pytest.approx([0.5, 0, 0.5], abs=0)
    assert jump.rate_matrix == [[1, 0, -1], [0, 1, 0], [-1, 0, 1]]


def test_unlike_dipoles_follow_the_greens_tensor():
    random, k = np.random.default_rng(0), 2 * np.pi / 0.8
    points, rates = random.random((3, 3)), [1.0, 0.4, 2.5]
    dipoles = random.normal(size=(3, 3, 2)) @ [1, 1j]
    units = dipoles / np.linalg.norm(dipoles, axis=1, keepdims=True)
    expected = sum(-0.5j * rate * embed("N", [j], 3) for j, rate in enumerate(rates))
    for i, j in itertools.permutations(range(3), 2):
        step = points[j] - points[i]
        x = k * (r := np.linalg.norm(step))
        green = (x**2 + 1j * x - 1) * np.eye(3) + (3 - 3j * x - x**2) * np.outer(step, step) / r**2
        green *= np.exp(1j * x) / (4 * np.pi * r * x**2)
        coupling = (
            -3 * np.pi / k * (rates[i] * rates[j]) ** 0.5 * units[i].conj() @ green @ units[j]
        )
        expected += coupling * embed("+-", [i, j], 3)
    model = model_of(points, oqs.free_space(points, 0.8, dipoles, rates))
    assert (model.H - 0.5j * sum(c.dag() * c for c in model.c_ops) - expected).norm("max") < 1e-9


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: oqs.waveguide([0, 1], 0), "wavelength: 0 must be above 0"),
        (lambda: oqs.waveguide([0, 1], 1, left=-1), "left: -1.0 is negative"),
        (lambda: oqs.waveguide([0, 1], 1, right=[1, 2, 3]), "right: 3 values for 2 atoms"),
        (lambda: oqs.waveguide([0, 1], 1, 0, 0), "so no atom emits"),
        (lambda: oqs.waveguide(oqs.Lattice(shape=[4], periodic=True), 1), "a waveguide has no"),
        (lambda: oqs.free_space([0, 1], 1, [[0, 0, 1]] * 3), "polarisation: 3 values for 2 atoms"),
        (lambda: oqs.free_space([0, 1], 1, [0, 0, 1], [1, -1]), "rate: -1 must be above 0"),
    ],
)
def test_bad_arguments_are_refused_by_name(call, message):
    with pytest.raises(oqs.InputError, match=re.escape(message)):
        call()
