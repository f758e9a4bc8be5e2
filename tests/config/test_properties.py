"""Seeded random inputs to the config reader."""

import contextlib
import math
import random

import pytest
from support.systems import random_system

from lightning_oqs import Config, InputError
from lightning_oqs.config.reader import dump, parse
from lightning_oqs.schema import read_spec, to_complex

ODD_VALUES = [None, True, "", "x", "1/0", "2*pi", -1, 0, 0.5, 1e300, math.nan, [], [[]], {}, [None]]
ODD_VALUES += [[1, [2]], {"a": 1}, ["x", "y"], [[0, 1], [1, 0]], 10**400]


def random_config(seed):
    system = random_system(seed)
    system["hamiltonian"][0]["envelope"] = {"shape": "table", "times": [0, 1], "values": [1, 2]}
    time = {"start": -seed / 7, "end": 1.5, "outputs": [0.25], "step": 0.1}
    watch = [{"name": "c", "correlation": "XY"}, {"name": "z", "op": "Z", "sites": [1]}]
    return {"system": system, "time": time, "observables": watch, "tolerance": 0.01}


def places(value):
    keys = (
        value if isinstance(value, dict) else range(len(value)) if isinstance(value, list) else ()
    )
    for key in keys:
        yield value, key
        yield from places(value[key])


def expression(choose, depth):
    """Text, and the value that it stands for."""
    if not depth:
        return choose.choice([("pi", math.pi), ("2", 2), ("1.5e-1", 0.15), ("sqrt(2)", 2**0.5)])
    (left, a), (right, b) = expression(choose, depth - 1), expression(choose, depth - 1)
    forms = {"({} + {})": a + b, "({}*{})": a * b, "({}/{})": a / b, "({}^2 + {})": a**2 + b}
    form = choose.choice(list(forms))
    return form.format(left, right), forms[form]


@pytest.mark.parametrize("seed", range(10))
def test_a_config_survives_being_written_and_read(seed):
    config = read_spec(Config, random_config(seed))
    assert read_spec(Config, parse(dump(config.model_dump()), "text")) == config


@pytest.mark.parametrize("seed", range(10))
def test_any_value_in_any_place_is_read_or_refused_by_its_section(seed):
    choose, refused = random.Random(seed), []
    for _ in range(80):
        config = random_config(seed)
        section, key = choose.choice(list(places(config)))
        section[key] = choose.choice(ODD_VALUES)
        try:
            read_spec(Config, config)
        except InputError as error:
            refused.append(str(error))
    assert len(refused) > 40
    assert all(text.startswith(tuple(config)) for text in refused)


@pytest.mark.parametrize("seed", range(5))
def test_a_damaged_file_never_ends_in_another_exception(seed):
    choose, text, read = random.Random(seed), dump(random_config(seed)), 0
    for _ in range(100):
        at = choose.randrange(len(text))
        damaged = (
            text[:at] + choose.choice("{}[]:,-*&!|>'\"#\t\n 0") + text[at + choose.randrange(3) :]
        )
        with contextlib.suppress(InputError):
            read += isinstance(read_spec(Config, parse(damaged, "text")), Config)
    assert 0 < read < 100


@pytest.mark.parametrize("seed", range(20))
def test_arithmetic_has_its_value(seed):
    text, value = expression(random.Random(seed), seed % 4)
    assert to_complex(parse(f"{{strength: {text}}}", "text")["strength"]) == pytest.approx(value)


def test_arithmetic_follows_the_usual_precedence():
    found = list(map(to_complex, ["2*pi*1.5", "-2^2", "1/2*4", "exp(i*pi/2)", "2*(1 - 3i)"]))
    assert found == pytest.approx([3 * math.pi, -4, 2, 1j, 2 - 6j])


@pytest.mark.parametrize(
    "text",
    [
        "9^9^9^9",
        "1/0",
        "log(0)",
        "pi.real",
        "len('a')",
        "[1][0]",
        "0x10",
        "1,5",
        "2 pi",
        "True",
        "t",
    ],
)
def test_anything_else_is_no_number(text):
    with pytest.raises(ValueError, match="is not a number"):
        to_complex(text)
