"""The levels of an atom that a sequence uses, and the operators on them."""

from collections.abc import Collection, Mapping
from typing import Any

# For each of Pulser's bases, the two levels that its channels drive: up, and then down.
_PAIRS = {"XY": "ud", "ground-rydberg": "rg", "digital": "gh"}
_ORDER = "udrghx"  # Pulser's, which the matrices of its effective noise follow
_ON_PAIR: dict[str, dict[tuple[int, int], complex]] = {
    "X": {(0, 1): 1, (1, 0): 1},
    "Y": {(0, 1): -1j, (1, 0): 1j},
    "Z": {(0, 0): 1, (1, 1): -1},
    "N": {(0, 0): 1},
    "-": {(1, 0): 1},
}


class Levels:
    """Two levels make a spin ½, and more make a site with their names.

    Attributes:
        bases: Those that are driven, in Pulser's order.
        names: The levels, of which x is the one that an atom leaks to.
    """

    def __init__(self, bases: Collection[str], with_leakage: bool) -> None:
        self.bases = [basis for basis in _PAIRS if basis in bases]
        used = "".join(_PAIRS[basis] for basis in self.bases) + "x" * with_leakage
        self.names = [name for name in _ORDER if name in used]

    @property
    def is_spin(self) -> bool:
        return len(self.names) == 2

    def keys(self) -> dict[str, Any]:
        """`site` and `initial` of the system. Pulser starts in |g⟩, or in |u⟩ in XY mode."""
        start = "u" if "u" in self.names else "g"
        if self.is_spin:
            return {"initial": "up" if start == self.names[0] else "down"}
        return {"site": {"levels": self.names}, "initial": {"level": start}}

    def field(self, letter: str, basis: str) -> Any:
        """As `op`. Microwaves detune the level d, whose projector is 1 - N only on a spin ½."""
        if (letter, basis) == ("N", "XY") and not self.is_spin:
            return {"|d><d|": -1}
        return self.op(letter, basis)

    def op(self, words: str | Mapping[str, float], basis: str) -> Any:
        """Words of the letters of a spin ½, as they act on the two levels of a basis."""
        if self.is_spin:
            return words
        found: dict[str, complex] = {}
        for word, factor in ({words: 1.0} if isinstance(words, str) else words).items():
            terms: dict[str, complex] = {"": factor}
            for letter in word:
                terms = {
                    f"{before} |{_PAIRS[basis][i]}><{_PAIRS[basis][j]}|": c * entry
                    for before, c in terms.items()
                    for (i, j), entry in _ON_PAIR[letter].items()
                }
            found |= {name: found.get(name, 0) + c for name, c in terms.items()}
        return {name: c for name, c in found.items() if c}
