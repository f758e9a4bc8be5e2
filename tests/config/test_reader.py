import pytest

from lightning_oqs import InputError
from lightning_oqs.config.reader import dump, parse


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
