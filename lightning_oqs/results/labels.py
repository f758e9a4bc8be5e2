"""The label of each column of a result: its site, its distance or its wave vector."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

_LARGEST_DENOMINATOR = 200


def column_labels(summary: dict[str, Any]) -> dict[str, str]:
    """For each column on an axis of result.json, a text such as "site 3" or "k = (π, 0)"."""
    labels: dict[str, str] = {}
    for family in summary.get("axes", {}).values():
        axis, points = family["axis"], family["points"]
        if "sites" in family:
            texts = [f"site {site}" for site in family["sites"]]
        else:
            texts = [_label(axis, point) for point in points]
        labels |= dict(zip(family["columns"], texts, strict=True))
    return labels


def _label(axis: str, point: Sequence[float]) -> str:
    if axis in ("pair", "placement"):
        return f"sites {', '.join(f'{site:.0f}' for site in point)}"
    parts = [in_units_of_pi(x) if axis == "k" else _decimal(x) for x in point]
    vector = parts[0] if len(parts) == 1 else f"({', '.join(parts)})"
    return {"k": "k =", "site": "position"}.get(axis, axis) + f" {vector}"


def in_units_of_pi(value: float) -> str:
    """As "-2π/3" if it is such a fraction, and otherwise as a decimal number."""
    fraction = Fraction(value / math.pi).limit_denominator(_LARGEST_DENOMINATOR)
    if not fraction or abs(fraction * math.pi - value) > 1e-8:
        return _decimal(value)
    factor = {1: "", -1: "-"}.get(fraction.numerator, str(fraction.numerator))
    return f"{factor}π/{fraction.denominator}".removesuffix("/1")


def _decimal(value: float) -> str:
    """Rounding removes the round-off around 0, and adding 0 removes its sign."""
    return f"{round(value, 9) + 0.0:.4g}"
