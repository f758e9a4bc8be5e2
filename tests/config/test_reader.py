import json
import random
from pathlib import Path

import numpy as np
import pytest
import yaml

from lightning_oqs import InputError
from lightning_oqs.config import reader
from lightning_oqs.config.reader import dump, parse, read_file
from lightning_oqs.schema import to_complex, to_matrix

WORDS = ["0", "-0.0", "010", "+.5", "1e-3", "1.", "0.5i", "1+2j", "'0j'", '"1"', "0x1F", "2026-01"]
ODD_WORDS = ["1_0", "1 2", "1-", "1: 2", "2*pi", ".nan", "x", "&a 1", "*a", "!!str 1", "[1, 2]", ""]
# The text before a list's first entry, between its entries, and after the last.
LAYOUTS = [
    ("a: [", ", ", "]"),
    ("a: [\n  ", ",\r\n  ", " ,\n ]\nb: 1"),
    ("a: &b !!seq [", ",", "]\nb: *b\nb: 1"),
    ("a: [", ", # 1, 2,\n ", "}"),
    ("a: [ ", "  , ", " ]"),
    ("a: [", "\n  ,", "]: 1"),
    ("a: {", ", ", "}"),
    ("a: '[", ", ", "]' # [1, 2]"),
    ("a: b [", ", ", "]"),
    ("a:\n- ", "\n- ", "\nb: 1"),
    ("a:\n  - - ", "\n    - ", "\n      - 1\n  - 2"),
    ("a:\r\n  - ", "\r\n  - ", "\r\n b: ["),
    ("a: |\n  - ", "\n  - ", "\n"),
]


@pytest.mark.parametrize("header", ["", "%YAML 1.1\n---\n"])
def test_scalars_are_those_of_yaml_1_2(header):
    text = "[010, 1e-3, no, y, 1:30, 2026-12-20, 2026_01, 1_0.5, =, +z, true, ~]"
    expected = [
        10,
        0.001,
        "no",
        "y",
        "1:30",
        "2026-12-20",
        "2026_01",
        "1_0.5",
        "=",
        "+z",
        True,
        None,
    ]
    assert parse(header + text, "test") == expected


def test_a_bracket_may_follow_a_colon_without_a_space():
    assert parse("{a:[0,1], b:{c:[2]}, d:}", "test") == {"a": [0, 1], "b": {"c": [2]}, "d": None}


def test_a_merged_key_may_be_overridden_but_no_key_may_be_repeated():
    text = "a: &a {op: X, rate: 1}\nb: &b {<<: *a, rate: 2}\nc: {<<: *b}"
    assert parse(text, "test")["c"] == {"op": "X", "rate": 2}
    with pytest.raises(InputError, match="`rate` appears twice"):
        parse(text.replace("rate: 2", "rate: 2, rate: 3"), "test")


def test_what_is_dumped_reads_back():
    value = {"z": ["-", "+", "1e3", "010", "true", "-y", "1+2j"], "a": [1e-5, 3, None, {"--": 1.0}]}
    assert list(parse(dump(value), "test").items()) == list(value.items())


@pytest.mark.filterwarnings("ignore::ruamel.yaml.error.ReusedAnchorWarning")
def test_numbers_that_are_read_together_give_the_values_and_errors_of_the_plain_reader(monkeypatch):
    def outcome(text):
        try:
            return repr(parse(text, "test"))
        except InputError as error:
            return str(error)

    choose = random.Random(0).choices
    texts = [
        start + between.join(choose(words, k=count)) + end
        for start, between, end in LAYOUTS
        for words in (WORDS, 3 * WORDS + ODD_WORDS)
        for count in 2 * [*range(9)]
    ]
    together = list(map(outcome, texts))
    monkeypatch.setattr(reader._Scanner, "_fetch_numbers", lambda self, pattern: None)
    assert together == list(map(outcome, texts))


@pytest.mark.parametrize("write", [json.dumps, yaml.safe_dump, dump])
def test_a_matrix_takes_a_few_tokens_for_each_row(write, monkeypatch):
    matrix, tokens = (np.eye(50) + 0.25 * np.eye(50, k=1)).tolist(), []
    fetch = reader._Scanner.fetch_more_tokens
    monkeypatch.setattr(reader._Scanner, "fetch_more_tokens", lambda s: tokens.append(fetch(s)))
    assert parse(write({"rates": matrix}), "test") == {"rates": matrix}
    assert len(tokens) < 6 * len(matrix)


def test_the_rate_matrix_of_the_largest_lattice_fits_in_a_file():
    Path("large.yaml").write_text(json.dumps({"rates": np.eye(1024).tolist()}), encoding="utf-16")
    assert np.array_equal(read_file("large.yaml")["rates"], np.eye(1024))


def test_as_much_text_that_is_slow_to_read_is_refused():
    Path("large.yaml").write_text(f"rates: [{'[0], ' * 2**20}]")
    with pytest.raises(InputError, match="4 MiB may be other than lists of numbers"):
        read_file("large.yaml")


@pytest.mark.parametrize("entry", [3, -0.0, 1e100, 2j, "2*pi", 10**30, np.float32(0.1)], ids=repr)
def test_a_matrix_holds_what_its_entries_give_one_by_one(entry):
    rows = [[1, entry], [0.5, -2]]
    one_by_one = np.array([[to_complex(number) for number in row] for row in rows])
    assert to_matrix(rows).tobytes() == one_by_one.tobytes()


@pytest.mark.parametrize("entry", [True, None, float("nan"), 1e101, 10**400], ids=type)
def test_a_matrix_refuses_what_is_no_finite_number(entry):
    with pytest.raises(ValueError, match=r"is not (a number|finite)"):
        to_matrix([[1, entry], [0.5, -2]])
