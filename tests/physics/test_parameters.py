"""Named, scanned and random parameters: how they are read, drawn and split off from L."""

import numpy as np
import pytest
import torch
from scipy import stats
from support.dense import problem_of
from support.systems import family_of, ring

from lightning_oqs import Config, InputError, System, Term, to_qutip
from lightning_oqs.physics.generator.blocks import Generator
from lightning_oqs.physics.sites.povm import Povm
from lightning_oqs.schema import read_spec

RING = {"shape": [4], "periodic": True}
SCAN, NORMAL = {"range": [0, 1]}, {"normal": [1, 0.01]}


def field(strength, **parameters):
    return ring(parameters=parameters, hamiltonian=[{"op": "X", "strength": strength}])


def decay(rate, **parameters):
    return ring(parameters=parameters, jumps=[{"op": "-", "rate": rate}])


def test_a_named_number_gives_the_model_of_the_number_itself():
    parameters = {"J": 0.4, "lambda": "1/2", "Ω": 3}
    terms = [{"op": "XX", "strength": "2*J"}, {"op": "ZZ", "strength": ["J", 0.4, "J"]}]
    terms.append({"op": "Y", "strength": "lambda"})
    named = System(
        **ring(parameters=parameters, hamiltonian=terms, jumps={"op": "-", "rate": "Ω/3"})
    )
    assert not named.varies
    assert to_qutip(named) == to_qutip(System(**ring()))
    assert System(**named.model_dump()) == named


def test_j_and_e_stay_constants_unless_a_parameter_has_their_name():
    hopping = [
        Term(op="+-", strength="2*J"),
        Term(op="-+", strength="-2*j"),
        Term(op="X", strength="E"),
    ]
    system = System(**ring(hamiltonian=hopping))
    assert [term.strength for term in system.hamiltonian] == [2j, -2j, np.e]
    assert System(**field("J*e", J=2)).at().hamiltonian[0].strength == 2 * np.e


@pytest.mark.parametrize(
    ("system", "message"),
    [
        (
            field("g/2"),
            r"hamiltonian\[0\].strength: 'g/2' is not a number, and `g` is no parameter",
        ),
        (field("gama", gamma=1), "did you mean `gamma`"),
        (
            field("Jx", Jx=1, jx=2),
            "parameters.jx: no strength or rate has it; they have Jx; use it",
        ),
        (field("2g", g=1), "'2g' is not a number"),
        (field("pi", pi=3), "parameters.pi: `pi` has a meaning in formulas"),
        (field("g", g=[0, 1]), r"parameters.g: \[0, 1\] is not a number.*range"),
        (field("g", g={"range": [1, 0]}), r"parameters.g.range: \[1.0, 0.0\] must be two rising"),
        (field("g", g={"normal": [0, -1]}), "parameters.g.normal: .* positive standard deviation"),
        (field("g", g={"normal": [0, 1], "points": 3}), "parameters.g.points: 3 goes with `range`"),
        (field("g", g=SCAN | {"each": True}), "parameters.g.each: a scan has one value"),
        (field("g", g=SCAN | {"pionts": 3}), "did you mean `points`"),
        (field("g", g=SCAN | NORMAL), "parameters.g: it needs exactly one of"),
        (field("a+b+c+d", **dict.fromkeys("abcd", SCAN)), "a, b, c, d all have a `range`"),
        (field("1/g", g=SCAN), "strength: '1/g' is inf at g = 0; change"),
        (field("1/g", g=0), "strength: '1/g' is nan; change"),
        (field("sqrt(g)", g={"range": [-1, 1]}), "leaves H not Hermitian"),
        (field("i*(g^3 - g)", g={"range": [-1, 1]}), "leaves H not Hermitian"),
        (field("g", g=SCAN) | {"initial": {"temperature": 1}}, "initial: .* thermal states differ"),
        (decay("w", w=NORMAL), r"jumps\[0\].rate: 'w' is -.* the normal `w` can be drawn"),
        (decay("1 + w", w={"uniform": [-2, 0]}), r"rate: '1 \+ w' is -.* at w = -"),
        (decay("g - 0.5", g=SCAN), "rate: 'g - 0.5' is -0.* at g = 0"),
        (decay("-g", g=1), "rate: '-g' is -1.0; a rate is real and not negative"),
        (
            ring(parameters={"w": {"uniform": [0, 1], "each": True}})
            | {"jumps": {"op": "-", "rate": "w", "collective": True}},
            "`w` has `each`, and a collective jump has one rate",
        ),
    ],
)
def test_bad_parameters_are_refused_by_name(system, message):
    with pytest.raises(InputError, match=message):
        read_spec(System, system)


@pytest.mark.parametrize("rate", ["exp(w)", "abs(w)", "w^2"])
def test_a_normal_parameter_may_enter_a_rate_that_stays_positive(rate):
    assert System(**decay(rate, w={"normal": [0, 1]})).varies


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"solver": {"method": "paper"}}, "solver.method: paper solves one system at a time"),
        ({"solver": {"path": "table"}}, "solver.path: table solves one system at a time"),
        ({"steady": {"method": "variational"}}, "steady.method: variational solves one system"),
        ({"network": {"kind": "paper"}}, "network.kind: paper solves one system"),
        ({"observables": {"name": "g", "op": "N"}}, "`g` would be ambiguous in scan.csv"),
        ({"observables": {"name": "sx_by_g", "op": "N"}}, "`sx_by_g` would be ambiguous"),
        ({"system": decay("g", g=SCAN)}, "for some g no jump has a positive rate"),
        ({"system": decay("g^2", g={"range": [-1, 1]})}, "for some g no jump has a positive rate"),
        (
            {"system": field("a*b", **{name: SCAN | {"points": 200} for name in "ab"})},
            "40000 points .* use fewer `points`",
        ),
    ],
)
def test_what_a_family_cannot_have_is_refused(keys, message):
    with pytest.raises(InputError, match=message):
        read_spec(Config, {"system": field("g", g=SCAN), "task": "steady_state"} | keys)


def test_postselection_is_refused_in_a_family():
    operations = [{"time": 0.5, "kraus": "-", "sites": [0], "postselect": True}]
    with pytest.raises(InputError, match=r"operations\[0\]: postselection would change"):
        read_spec(
            Config, {"system": field("g", g=SCAN) | {"operations": operations}, "time": {"end": 1}}
        )


def test_a_member_needs_a_possible_value_for_each_parameter():
    system = System(**family_of(RING))
    values = {"g": 1, "loss": 1, "w": [0, 1, 2, 3], "J": [0.1, 0.2, 0.3, 0.4]}
    assert system.at(**values).hamiltonian[1].strength == [0, 1, 2, 3]
    for change, message in [
        ({"g": 3}, "g: 3 is outside its range; give a value from 0.5 to 2"),
        ({"w": [0, 1]}, r"w: \[0, 1\] has 2 values; give 4"),
        ({"half": 1}, "half: it is no scanned or random parameter"),
    ]:
        with pytest.raises(InputError, match=message):
            system.at(**values | change)
    with pytest.raises(InputError, match="loss: a single system needs its value too"):
        system.at(g=1)
    with pytest.raises(InputError, match=r"`g` is scanned or random.*system\.at"):
        to_qutip(system)


def test_terms_share_the_draw_of_a_bond_and_multiply_those_of_its_sites():
    parameters = {"J": {"uniform": [0, 9], "each": True}, "m": {"bernoulli": 0.5, "each": "site"}}
    terms = [
        {"op": "XX", "strength": "J"},
        {"op": "YY", "strength": "J*m", "sites": [[1, 0], [2, 1]]},
    ]
    system = System(lattice={"shape": [3]}, parameters=parameters, hamiltonian=terms, initial="up")
    assert [one.sites for one in system.family().variables] == [(0, 1), (1, 2), (1,), (0,), (2,)]
    first, second = system.at(J=[3, 4], m=[1, 1, 0]).hamiltonian
    assert (first.strength, second.strength) == ([3, 4], [3, 0])


def test_draws_follow_their_distributions():
    parameters = {"g": {"range": [1, 3]}, "a": {"normal": [2, 0.3]}, "b": {"uniform": [-1, 4]}}
    family = System(**field("g*a*b*c", **parameters, c={"bernoulli": 0.2})).family()
    random = torch.Generator().manual_seed(0)
    g, a, b, c = family.values(family.draw(20_000, random).numpy()).T
    for values, expected in (
        (g, stats.arcsine(1, 2)),
        (a, stats.norm(2, 0.3)),
        (b, stats.uniform(-1, 5)),
    ):
        assert stats.kstest(values, expected.cdf).statistic < 0.02
    assert c.mean() == pytest.approx(0.2, abs=0.015)
    assert abs(np.corrcoef([g, a, b, c]) - np.eye(4)).max() < 0.04
    density = np.array([1, 1, 5, 1, 1, 0.5, 1, 1])
    parts = family.parts_of(family.draw(20_000, random, densities=[density.tolist()]))
    np.testing.assert_allclose(
        parts.ravel().bincount() / 20_000, density / density.sum(), atol=0.015
    )


def _phase(time):
    return np.exp(2j * time)


FAMILIES = {
    "all kinds": family_of(RING),
    "a complex hopping": ring(
        parameters={"phi": {"uniform": [0, 3], "each": True}},
        hamiltonian=[
            {"op": "+-", "strength": "exp(i*phi)"},
            {"op": "-+", "strength": "exp(-i*phi)"},
        ],
    ),
    "a complex envelope": ring(
        parameters={"g": {"range": [-1, 2]}},
        hamiltonian=[
            {"op": "+", "strength": "g + i*g^2", "envelope": _phase},
            {"op": "-", "strength": "g - i*g^2", "envelope": lambda time: _phase(-time)},
        ],
    ),
    "a collective jump and a power": ring(
        parameters={"g": {"range": [0, 2]}, "m": {"bernoulli": 0.6, "each": "site"}},
        lattice={"shape": [4]},
        hamiltonian=[{"op": "NN", "strength": "m*(1 + g)", "power": 3}],
        jumps=[{"op": "-", "rate": "g", "collective": True, "envelope": lambda time: 1 + time}],
    ),
}


def of_member(generator, draw, blocks_of):
    """The blocks of L for one draw, from those of each summand."""
    total, weights = blocks_of(0), generator.varying_weights(draw[None])[:, 0].numpy()
    for summand, drives in enumerate(generator.varied, 1):
        for support, block in blocks_of(summand).items():
            total[support] = total[support] + weights[drives[support]] * block
    return total


@pytest.mark.parametrize("name", FAMILIES)
def test_the_weighted_summands_are_the_generator_of_each_member(name):
    system, povm = System(**FAMILIES[name]), Povm("cube")
    generator, family = Generator(system, povm), system.family()
    for draw in family.draw(3, torch.Generator().manual_seed(0)).double():
        expected = Generator(system.at(**family.named(draw.numpy())), povm).blocks_at(0.3, 1)
        found = of_member(generator, draw, lambda summand: generator.blocks_at(0.3, 1, summand))
        assert expected.keys() <= found.keys()
        for support, block in found.items():
            np.testing.assert_allclose(block, expected.get(support, 0), atol=1e-10)


def test_the_frame_follows_the_fixed_field_and_the_steps_resolve_the_rest():
    problem = problem_of(field("40 + g", g={"range": [-1, 1]}) | {"jumps": []})
    generator = problem.generator
    assert problem.plan.is_rotating
    assert generator.fastest_frequency(0.0) == pytest.approx(2)
    found = of_member(
        generator, torch.tensor([0.5]), lambda s: generator.integral([(0, 0.7, 1)], s)
    )
    expected = Generator(System(**field(0.5) | {"jumps": []}), problem.povm).blocks_at(0, 0.7)
    np.testing.assert_allclose(found[0,], expected[0,], atol=1e-6)


def test_the_plan_is_made_for_the_hardest_member():
    scan = problem_of(decay("g", g={"range": [0.1, 2]}), task="steady_state")
    slow, fast = (problem_of(decay(rate), task="steady_state") for rate in (0.1, 2))
    assert scan.equation.slowest_time == pytest.approx(slow.equation.slowest_time, rel=0.01)
    assert scan.generator.decay_rate(0) == pytest.approx(slow.generator.decay_rate(0))
    assert scan.generator.fastest_frequency(0) == pytest.approx(fast.generator.fastest_frequency(0))


def test_a_random_rate_counts_with_its_typical_value():
    parameters = {"g": {"range": [1, 3]}, "m": {"bernoulli": 0.5, "each": True}}
    problem = problem_of(decay("g*m", **parameters), task="steady_state")
    assert problem.generator.decay_rate(0) == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize(
    ("strength", "w", "count"),
    [
        ("w", {"normal": [0, 1]}, 4),
        ("w^3", {"uniform": [-1, 1]}, 4),
        ("w - 0.5", {"bernoulli": 0.5}, 4),
        ("w", {"normal": [0.1, 1]}, 2),
        ("w - 0.5", {"bernoulli": 0.4}, 2),
        ("w^2 - 0.5", {"uniform": [-1, 1]}, 2),
        ("w", {"range": [-1, 1]}, 2),
    ],
)
def test_a_field_may_be_reversed_only_if_its_distribution_is_even(strength, w, count):
    terms = {"hamiltonian": {"op": "Z", "strength": strength}, "jumps": [], "initial": "mixed"}
    problem = problem_of(ring(1, parameters={"w": w}, **terms), solver={"povm": "cube"})
    assert len(problem.equation.symmetries.elements()[1]) == count


def test_disorder_keeps_the_symmetries_that_hold_on_average():
    parameters = {"w": {"normal": [0, 1], "each": True}, "J": {"uniform": [0, 1], "each": True}}
    terms = [{"op": "Z", "strength": "w"}, {"op": "XX", "strength": "J"}]
    lattice = {"shape": [3, 3], "periodic": True}
    random = problem_of(ring(lattice=lattice, parameters=parameters, hamiltonian=terms))
    clean = problem_of(ring(lattice=lattice, hamiltonian=[t | {"strength": 1} for t in terms]))
    assert random.equation.symmetries.uniform
    np.testing.assert_array_equal(random.equation.symmetries.found, clean.equation.symmetries.found)
    # Of the 9 × 27 pairs of a token and a draw, those with the same offset share their weights.
    assert len(random.plan.inputs.priors) == 27


def test_only_a_draw_for_each_site_makes_the_network_deeper():
    def blocks(parameter):
        terms = [{"op": "ZZ", "strength": 0.5}, {"op": "X", "strength": "w"}]
        ring = {"lattice": {"shape": [12], "periodic": True}, "hamiltonian": terms, "initial": "+z"}
        return problem_of(ring | {"parameters": {"w": parameter}}).plan.architecture.blocks

    shared = {"uniform": [0, 1]}
    assert blocks(0.5) == blocks({"range": [0, 1]}) == blocks(shared) == 6
    assert blocks(shared | {"each": True}) == 9
