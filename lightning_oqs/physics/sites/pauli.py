"""Operators as sums of Pauli strings.

A word is an operator as the user writes it, such as "XX" or "+-", with one letter for each spin.
Placing it on sites and expanding +, - and N gives a sum of Pauli strings.
"""

import functools
import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Annotated, Any

import numpy as np
from pydantic import PlainValidator

from lightning_oqs.schema import AsPlain, brief, to_complex, to_matrix

MAX_TERM_SITES = 6
LETTERS = "IXYZ"
PAULI = np.array([[[1, 0], [0, 1]], [[0, 1], [1, 0]], [[0, -1j], [1j, 0]], [[1, 0], [0, -1]]])
_EXPANSIONS: dict[str, dict[str, complex]] = {
    **{letter: {letter: 1} for letter in LETTERS},
    "+": {"X": 0.5, "Y": 0.5j},
    "-": {"X": 0.5, "Y": -0.5j},
    "N": {"I": 0.5, "Z": 0.5},
}

# A product of Pauli matrices: (site, 1 | 2 | 3 for X | Y | Z), sorted by site.
PauliString = tuple[tuple[int, int], ...]
PauliSum = dict[PauliString, complex]


def read_word(word: Any) -> str:
    text = "".join(word.split()).upper() if isinstance(word, str) else ""
    text = text.replace("\N{MINUS SIGN}", "-")
    if not text or set(text) - set(_EXPANSIONS):
        raise ValueError(
            f'{brief(word)} is not a word of the letters I X Y Z + - N, as "XX" or "-"'
        )
    if sum(map(text.count, "+-N")) > MAX_TERM_SITES:
        raise ValueError(f"{brief(word)} has +, - or N on over {MAX_TERM_SITES} sites, the limit")
    return text


def read_operator(value: Any) -> dict[str, complex]:
    """Read a word, a mapping of words to coefficients, a matrix or a `Qobj` as such a mapping."""
    if isinstance(value, dict):
        words = {read_word(word): to_complex(number) for word, number in value.items()}
        if len(words) < len(value) or len({len(word) for word in words}) != 1:
            raise ValueError(f"{brief(value)} needs distinct words of one length; pad with I")
        return words
    parts = value if isinstance(value, list | tuple) else [value]
    if any(callable(part) and not hasattr(part, "full") for part in parts):
        raise ValueError("this operator depends on time; give its function apart, as `envelope`")
    if not isinstance(value, list | tuple) and not getattr(value, "shape", None):
        return {read_word(value): 1 + 0j}
    if max(getattr(value, "shape", None) or [len(value)]) > 2**MAX_TERM_SITES:
        raise ValueError(f"this matrix acts on over {MAX_TERM_SITES} sites, the limit; split it")
    matrix = to_matrix(value)
    if matrix.shape not in [(2**k, 2**k) for k in range(1, MAX_TERM_SITES + 1)]:
        raise ValueError(f"a matrix of shape {matrix.shape} is not 2^k by 2^k for k spins")
    return words_of(matrix) or {"I" * spins_of(matrix): 0j}


Operator = Annotated[Any, PlainValidator(read_operator), AsPlain]


def word_length(words: Iterable[str]) -> int:
    """The number of spins that an operator acts on. All its words are equally long."""
    return len(next(iter(words)))


def spins_of(matrix: np.ndarray) -> int:
    return len(matrix).bit_length() - 1


def contract_sites(matrix: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Tr(matrix · frame[a₁] ⊗ frame[a₂] ⊗ ...) for all a, with one axis of four per spin."""
    spins = spins_of(matrix)
    tensor = matrix.reshape([2] * 2 * spins)
    for remaining in range(spins, 0, -1):
        tensor = np.tensordot(tensor, frame, ([0, remaining], [2, 1]))
    return tensor


def expand_sites(numbers: np.ndarray, frame: np.ndarray) -> np.ndarray:
    """Σ numbers[a] · frame[a₁] ⊗ frame[a₂] ⊗ ..., where `numbers` has an axis for each spin."""
    spins, tensor = numbers.ndim, numbers
    for _ in range(spins):
        tensor = np.tensordot(tensor, frame, (0, 0))
    rows_first = [*range(0, 2 * spins, 2), *range(1, 2 * spins, 2)]
    return tensor.transpose(rows_first).reshape(2**spins, 2**spins)


def words_of(matrix: np.ndarray) -> dict[str, complex]:
    """The expansion of a matrix in words of the letters I, X, Y and Z."""
    traces = contract_sites(matrix, PAULI) / len(matrix)
    kept = np.argwhere(np.abs(traces) > 1e-14 * np.abs(traces).max())
    return {"".join(LETTERS[k] for k in index): complex(traces[tuple(index)]) for index in kept}


def place(words: dict[str, complex], sites: Sequence[int], factor: complex = 1) -> PauliSum:
    """Put an operator on sites, its first letter on the first of them."""
    terms = []
    for word, coefficient in words.items():
        for choice in itertools.product(*(_EXPANSIONS[letter].items() for letter in word)):
            letters = [LETTERS.index(letter) for letter, _ in choice]
            string = tuple(sorted((s, k) for s, k in zip(sites, letters, strict=True) if k))
            terms.append({string: factor * coefficient * math.prod(c for _, c in choice)})
    return add(terms)


def add(operators: Iterable[PauliSum]) -> PauliSum:
    total: PauliSum = defaultdict(complex)
    for operator in operators:
        for string, coefficient in operator.items():
            total[string] += coefficient
    return {string: coefficient for string, coefficient in total.items() if coefficient}


def scaled(operator: PauliSum, factor: complex) -> PauliSum:
    return {string: factor * coefficient for string, coefficient in operator.items()}


def is_hermitian(operator: PauliSum) -> bool:
    scale = max(map(abs, operator.values()), default=0)
    return all(abs(coefficient.imag) <= 1e-9 * scale for coefficient in operator.values())


def support_of(operator: PauliSum) -> tuple[int, ...]:
    return tuple(sorted({site for string in operator for site, _ in string}))


def matrix_of(operator: PauliSum, sites: Sequence[int]) -> np.ndarray:
    """The dense matrix on `sites`, the first of them the most significant."""
    matrix = np.zeros((2 ** len(sites),) * 2, dtype=complex)
    for string, coefficient in operator.items():
        letters = dict(string)
        matrix += coefficient * functools.reduce(np.kron, (PAULI[letters.get(s, 0)] for s in sites))
    return matrix
