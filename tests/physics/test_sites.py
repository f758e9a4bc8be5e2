"""Sites with any number of levels: their operators, POVMs and states, and what is refused."""

import numpy as np
import pytest
import qutip
import yaml
from support.dense import problem_of
from support.levels import HOPPING, bosons, embed, idle, named, qutip_model, random_system

import lightning_oqs as oqs
from lightning_oqs.physics.analysis.uniqueness import least_local_damping
from lightning_oqs.physics.model.initial import Factor
from lightning_oqs.physics.observables.deviations import deviations
from lightning_oqs.physics.observables.observable import named_quantities
from lightning_oqs.physics.observables.product_state import ProductState
from lightning_oqs.physics.observables.standard import ReducedStates
from lightning_oqs.physics.observables.truncation import levels_to_try, truncated_sites
from lightning_oqs.physics.sites.povm import MOST_LEVELS, RARE, Povm, rarest_outcome
from lightning_oqs.schema import read_spec

CAVITY = {
    "lattice": {"shape": [3]},
    "site": [{"boson": 4}, {"spin": 0.5}, {"levels": ["g", "e", "r"]}],
    "initial": [{"level": 1}, "+x", {"level": "e"}],
}


def hamiltonian_of(system, **term):
    return oqs.to_qutip(oqs.System(**system | {"hamiltonian": term | {"strength": 1}})).H.full()


@pytest.mark.parametrize(
    ("site", "names"),
    [
        ({"boson": 5}, ["a", "adag", "n", "|4><1|"]),
        *(({"spin": s}, ["Sx", "Sy", "Sz", "S+", "S-", "I"]) for s in (0.5, 1, 2.5)),
        ({"levels": ["g", "e", "r"]}, ["|g><r|", "|2><e|"]),
    ],
    ids=str,
)
def test_the_named_operators_are_qutips(site, names):
    for name in names:
        assert np.allclose(oqs.Site(**site).operator(name), named(site, name).full())


@pytest.mark.parametrize("d", range(3, MOST_LEVELS + 1))
def test_the_povm_of_a_larger_site_is_symmetric_and_has_no_rare_outcome(d):
    povm, rho = Povm("blurred"), qutip.rand_dm([d, 2], seed=d).full()
    frame = povm.of(d).frame
    overlaps = np.einsum("aij,bji->ab", frame, frame).real * d**3
    assert np.allclose(frame.sum(0), np.eye(d))
    assert np.ptp(overlaps[~np.eye(d * d, dtype=bool)]) < 2e-3
    assert np.allclose(povm.density_matrix(povm.probabilities(rho, [d, 2]), [d, 2]), rho)
    darkest = np.linalg.eigh(frame[0])[1][:, :1]
    assert rarest_outcome([povm.probabilities(darkest @ darkest.conj().T, [d])]) > RARE


@pytest.mark.parametrize("seed", range(4))
def test_a_mixed_system_survives_yaml_and_is_qutips_model(seed):
    keys = random_system(seed, np.random.default_rng(seed).integers(2, 6, 3).tolist())
    system = oqs.System(**keys)
    assert oqs.System(**yaml.safe_load(yaml.safe_dump(system.model_dump()))) == system
    ours, (hamiltonian, jumps, rho) = oqs.to_qutip(system), qutip_model(keys)
    traceless = hamiltonian - ours.H
    assert np.allclose(traceless.full(), traceless.full()[0, 0] * np.eye(rho.shape[0]))
    for found, expected in zip([ours.rho0, *ours.c_ops], [rho, *jumps], strict=True):
        assert found.dims == expected.dims
        assert np.allclose(found.full(), expected.full())


def test_a_matrix_is_read_for_the_sites_that_it_acts_on():
    """Four rows would be two spins, and a flat list of two sites would be their one placement."""
    chain, n, x = bosons([3], levels=4), qutip.num(4), qutip.position(4)
    for op, sites, expected in [
        (n.full(), None, sum(embed(chain, "n", [k]) for k in range(3))),
        (n.full(), [0, 2], embed(chain, "n", [0]) + embed(chain, "n", [2])),
        (n, [1], embed(chain, "n", [1])),
        (n & x, [2, 0], x & qutip.qeye(4) & n),
        ((n & n).full(), None, embed(chain, "n n", [0, 1]) + embed(chain, "n n", [1, 2])),
    ]:
        assert np.allclose(hamiltonian_of(chain, op=op, sites=sites), expected.full())
    found = hamiltonian_of(CAVITY, op=(qutip.sigmax() & n).full(), sites=[1, 0])
    assert np.allclose(found, embed(CAVITY, "n X", [0, 1]).full())
    collective = oqs.Jump(op=qutip.destroy(4).full(), rate=1, collective=True)
    (jump,) = oqs.to_qutip(oqs.System(**chain | {"jumps": collective})).c_ops
    total = sum(embed(chain, "a", [k]) for k in range(3))
    assert np.allclose((jump.dag() * jump).full(), (total.dag() * total).full())


def test_a_direction_is_the_coherent_state_of_any_spin():
    system = oqs.System(lattice={"shape": [2]}, site={"spin": 1.5}, initial=["-y", "mixed"])
    coherent = qutip.spin_coherent(1.5, np.pi / 2, -np.pi / 2).proj()
    assert np.allclose(oqs.to_qutip(system).rho0.full(), (coherent & qutip.qeye(4) / 4).full())


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"site": {"boson": 1}}, "site.boson: 1 makes too few levels"),
        ({"site": {"boson": 30}}, "site.boson: 30 makes too many levels; the limit is 8"),
        ({"site": {"spin": 0.7}}, "site.spin: 0.7 is no spin"),
        ({"site": {"spin": 1, "boson": 3}}, "site: a site needs exactly one"),
        ({"site": {"bosons": 3}}, "did you mean `boson`"),
        ({"site": {"levels": ["g", "g"]}}, "site.levels: .* a name twice"),
        ({"site": {"levels": [1, 0]}}, "1 would be level number 0"),
        ({"site": [{"boson": 3}] * 2}, "site: it lists 2 sites, and the lattice has 3"),
        (
            {"site": [{"boson": 3}, {"boson": 3}, {"spin": -1}]},
            r"site\[2\].spin: -1.0 makes too few",
        ),
        (
            {"site": None},
            r"hamiltonian\[1\].op: at site 0, a spin 1/2 has no operator `adag`; use I X",
        ),
        ({"jumps": {"op": "-", "rate": 1}}, r"jumps\[0\].op: .*no operator `-`; use I a adag n or"),
        ({"jumps": {"op": "|0><3|", "rate": 1}}, "has no level `3`; use 0, 1, 2"),
        ({"jumps": {"op": "b", "rate": 1}}, "'b' is not a word .* a adag n Sx"),
        (
            {"jumps": {"op": [[0, 1], [0, 0]], "rate": 1}},
            r"jumps\[0\].op: .* 2 rows.* have 3 levels",
        ),
        ({"jumps": {"op": qutip.destroy(4), "rate": 1}}, r"dims \[4\].* have 3 levels"),
        ({"initial": "up"}, r"initial: \+z is the state of a spin.*level"),
        ({"initial": {"level": 3}}, "initial: a boson with 3 levels has no level `3`"),
        ({"initial": {"ket": [1, 0]}}, r"2 levels does not fit .*\[3, 3, 3\]"),
        ({"initial": qutip.basis([9, 3], [0, 0])}, r"a state of \[9, 3\] levels does not fit"),
        ({"operations": {"time": 0, "rotate": "X", "angle": 1}}, r"operations\[0\].rotate: .*`X`"),
    ],
)
def test_a_bad_system_is_refused_by_name(changes, message):
    with pytest.raises(oqs.InputError, match=message):
        read_spec(oqs.System, bosons([3]) | changes)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"observables": {"name": "x", "squeezing": True}}, "squeezing: it is about spins ½"),
        ({"observables": {"name": "x", "correlation": "ZZ"}}, "correlation: .*no operator `Z`"),
        ({"observables": {"name": "x", "purity": [0, 1, 2, 3, 4]}}, "243 states"),
        ({"observables": {"name": "level_0", "op": "n"}}, "`level_0` is taken"),
        ({"exact": True}, "1024 states, not 7 sites of 3 levels"),
        ({"solver": {"method": "paper"}}, "solver.method: paper needs sites of two levels"),
        ({"solver": {"povm": "cube"}}, "solver.povm: cube needs sites of two levels"),
        ({"network": {"kind": "paper"}}, "network.kind: paper needs sites of two levels"),
    ],
)
def test_a_setting_that_does_not_fit_the_sites_is_refused_by_name(keys, message):
    with pytest.raises(oqs.InputError, match=message):
        read_spec(oqs.Config, {"system": bosons([7]), "time": {"end": 1}, **keys})


def test_a_system_beyond_the_memory_is_refused_with_its_estimate():
    far = {"op": HOPPING, "strength": 1, "power": 3}
    with pytest.raises(oqs.InputError, match=r"needs about [\d.e+]+ GB .*fewer levels"):
        problem_of(bosons([5, 5], levels=8, hamiltonian=far))


@pytest.mark.parametrize(
    ("ops", "rate"),
    [
        (["|0><1|", "|1><2|"], 0.5),
        (["a"], 0.5),
        (["|0><2|", "|1><2|"], 0),  # Both lower levels are dark.
        (["n"], 0),
    ],
)
def test_a_cascade_to_one_level_proves_the_steady_state_unique(ops, rate):
    system = oqs.System(**bosons([2], jumps=[{"op": op, "rate": 1} for op in ops]))
    assert least_local_damping(system) == pytest.approx(rate, abs=1e-6)


KICK = {"time": 1, "rotate": {"a": 1, "adag": 1}, "angle": 1, "sites": [3]}


@pytest.mark.parametrize(
    ("levels", "more", "truncated"),
    [
        ([1, 1, 1, 0], {}, [0, 2]),
        ([1, 0, 1, 0], {}, []),
        ([0, 0, 0, 0], {"jumps": [{"op": "adag", "rate": 1, "sites": [1]}]}, [0, 1, 2]),
        ([0, 0, 0, 0], {"operations": [KICK]}, [0, 2, 3]),
    ],
)
def test_a_boson_is_truncated_only_if_it_can_get_more_quanta_than_it_holds(levels, more, truncated):
    terms = [{"op": "n", "strength": 1}, {"op": HOPPING, "strength": 1, "sites": [0, 2]}]
    keys = bosons([4], hamiltonian=terms) | {"initial": [{"level": k} for k in levels]} | more
    system = oqs.System(**keys)
    assert truncated_sites(system, system.drives(), system.factors()) == truncated


@pytest.mark.parametrize(("levels", "truncated"), [(2, [0]), (3, [])])
def test_the_quanta_of_spins_count_for_the_truncation_of_a_cavity(levels, truncated):
    system = oqs.System(
        lattice={"shape": [3], "bonds": [[0, 1], [0, 2]]},
        site=[{"boson": levels}, None, None],
        hamiltonian=[{"op": {"adag -": 1, "a +": 1}, "strength": 1}],
        initial=[{"level": 0}, "up", "+x"],
    )
    assert truncated_sites(system, system.drives(), system.factors()) == truncated


def test_the_levels_to_try_follow_from_the_fall_of_the_populations():
    assert (levels_to_try(3, top=0.03, below=0.3), levels_to_try(3, top=0.3, below=0.3)) == (4, 6)


def test_standard_deviations_follow_from_the_states_of_the_sites():
    states = [qutip.rand_dm(d, seed=d) for d in (3, 4, 2)]
    system = oqs.System(**idle([3, 4, 2]))
    asked = [
        oqs.Observable(name="n", op="n"),
        oqs.Observable(name="c", correlation="n a"),
        oqs.Observable(name="bond", op="n n"),
    ]
    named = named_quantities(system, asked)
    bonds = ReducedStates(system.lattice.pairs(), system.space)
    start = ProductState([Factor((k,), rho.full()) for k, rho in enumerate(states)], system.space)
    means = bonds.of_sites(start.values(bonds.quantities, np.ones(0)))
    found = deviations([named[name] for name in ("n", "c_2", "bond")], means)

    def deviation(name, rho):
        op = getattr(qutip, name)(rho.shape[0])
        square = qutip.expect(op * op.dag() + op.dag() * op, rho) / 2
        return np.sqrt(square - abs(qutip.expect(op, rho)) ** 2)

    n, a = ([deviation(name, rho) for rho in states] for name in ("num", "destroy"))
    assert found == pytest.approx([np.mean(n), (n[0] * a[2] + n[2] * a[0]) / 2, np.inf])
