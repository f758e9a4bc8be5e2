"""Assertions on random quantities, which also say how near they came to failing.

`benchmarks/margins.py` repeats the tests marked `statistical` with other seeds and kernel builds.
It sets TEST_SEED, and reads the file that TEST_MARGINS names.
"""

import json
import os
from pathlib import Path

SEED = int(os.environ.get("TEST_SEED", "0"))


def below(value, limit, name="", margin=2):
    """`margin` is the factor by which the check must pass for every seed."""
    _record(limit / max(value, 1e-300), margin, name)
    assert value < limit, name


def above(value, limit, name="", margin=2):
    _record(value / limit, margin, name)
    assert value > limit, name


def _record(found, wanted, name):
    if path := os.environ.get("TEST_MARGINS"):
        test = os.environ["PYTEST_CURRENT_TEST"].removesuffix(" (call)")
        with Path(path).open("a") as file:
            print(json.dumps([test, name, float(found), wanted]), file=file)
