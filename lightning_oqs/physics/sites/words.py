"""Operators as a user writes them, before their sites are known.

A *word* has a name for each site that it acts on, as "adag a" has. A name may be a product, such as
"adag*a". The one-letter names of a spin ½ need no spaces, and may be in either case, as in "XX".
An operator is a mapping of equally long words to their coefficients.
"""

import re
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from lightning_oqs.physics.sites import qubit
from lightning_oqs.physics.sites.basis import means_of
from lightning_oqs.schema import AsPlain, brief, to_complex, to_matrix

MAX_TERM_SITES = 6
LARGEST_MATRIX = 2**MAX_TERM_SITES
BOSON_NAMES, SPIN_NAMES = ("a", "adag", "n"), ("Sx", "Sy", "Sz", "S+", "S-")
TRANSITION = re.compile(r"\|(\w+)><(\w+)\|")

Words = dict[str, complex]

_SPELLING = str.maketrans({"\N{MINUS SIGN}": "-", "⟩": ">", "⟨": "<"})
_KNOWN = {name.lower(): name for name in (*qubit.LETTERS, *BOSON_NAMES, *SPIN_NAMES)}


class MatrixWords(Words):
    """The words of a matrix on spins ½ if its size allows that, and otherwise on a single site.

    Only a system knows the levels of its sites, so it reads the `matrix` again. `dimensions` are
    those of a `Qobj`, and None for an array.
    """

    def __init__(self, matrix: np.ndarray, dimensions: list[int] | None) -> None:
        self.matrix, self.dimensions = matrix, dimensions
        spins = [2] * (len(matrix).bit_length() - 1)
        guess = spins if 2 ** len(spins) == len(matrix) else [len(matrix)]
        super().__init__(words_of(matrix, dimensions or guess))


def read_word(word: Any) -> str:
    """The word in its one spelling: "XX" if it has only letters, and otherwise "adag*a Sz"."""
    text = word.translate(_SPELLING) if isinstance(word, str) else ""
    letters = "".join(text.split()).upper()
    if letters and set(letters) <= set(qubit.LETTERS):
        if sum(map(letters.count, "+-N")) > MAX_TERM_SITES:
            raise ValueError(
                f"{brief(word)} has +, - or N on over {MAX_TERM_SITES} sites, the limit"
            )
        return letters
    names = [name.split("*") for name in re.sub(r"\s*\*\s*", "*", text).split()]
    for factor in [factor for name in names for factor in name] or [""]:
        if factor.lower() not in _KNOWN and not TRANSITION.fullmatch(factor):
            raise ValueError(
                f'{brief(word)} is not a word of the letters I X Y Z + - N, as "XX" or "-", nor of '
                f'the names {" ".join(BOSON_NAMES + SPIN_NAMES)} and |g><e|, as "adag a" or "Sz*Sz"'
            )
    if len(names) > MAX_TERM_SITES:
        raise ValueError(f"{brief(word)} has names on over {MAX_TERM_SITES} sites, the limit")
    return " ".join("*".join(_KNOWN.get(f.lower(), f) for f in name) for name in names)


def names_in(word: str) -> list[str]:
    """The name on each site."""
    return list(word) if set(word) <= set(qubit.LETTERS) else word.split()


def word_length(words: Iterable[str]) -> int:
    """The number of sites that an operator acts on."""
    return len(names_in(next(iter(words))))


def read_operator(value: Any) -> Words:
    """Read a word, a mapping of words to coefficients, a matrix or a `Qobj` as such a mapping."""
    if isinstance(value, MatrixWords):
        return value
    if isinstance(value, dict):
        words = {read_word(word): to_complex(number) for word, number in value.items()}
        if len(words) < len(value) or len({len(names_in(word)) for word in words}) != 1:
            raise ValueError(f"{brief(value)} needs distinct words of one length; pad with I")
        return words
    parts = value if isinstance(value, list | tuple) else [value]
    if any(callable(part) and not hasattr(part, "full") for part in parts):
        raise ValueError("this operator depends on time; give its function apart, as `envelope`")
    if not isinstance(value, list | tuple) and not getattr(value, "shape", None):
        return {read_word(value): 1 + 0j}
    if max(getattr(value, "shape", None) or [len(value)]) > LARGEST_MATRIX:
        raise ValueError(
            f"this matrix has over {LARGEST_MATRIX} rows, the limit, which is that of "
            f"{MAX_TERM_SITES} spins; split it"
        )
    matrix = to_matrix(value)
    if matrix.shape != (len(matrix),) * 2 or len(matrix) < 2:
        raise ValueError(f"a matrix of shape {matrix.shape} is not square with two or more rows")
    dimensions = [d for d in value.dims[0] if d > 1] if hasattr(value, "dims") else None
    return MatrixWords(matrix, dimensions)


Operator = Annotated[Any, PlainValidator(read_operator), AsPlain]


def words_of(matrix: np.ndarray, dimensions: Sequence[int]) -> Words:
    """The expansion of a matrix in Pauli letters, or in transitions if a site has more levels."""
    if set(dimensions) == {2}:
        numbers, space = means_of(matrix, dimensions) / len(matrix), ""
        names = [list(qubit.PAULI)] * len(dimensions)
    else:
        by_site = [k + half for k in range(len(dimensions)) for half in (0, len(dimensions))]
        numbers = matrix.reshape([*dimensions] * 2).transpose(by_site)
        numbers, space = numbers.reshape([d * d for d in dimensions]), " "
        names = [[f"|{i}><{j}|" for i, j in np.ndindex(d, d)] for d in dimensions]
    kept = np.argwhere(np.abs(numbers) > 1e-14 * np.abs(numbers).max())
    return {
        space.join(own[k] for own, k in zip(names, index, strict=True)): complex(numbers[*index])
        for index in kept
    } or {"I" * len(dimensions): 0j}
