"""Arithmetic in a config, such as `2*pi*1.5` or `g/2`. The text is parsed, and never run."""

import ast
import cmath
import operator
import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

_LONGEST = 200
_CONSTANTS = {"pi": cmath.pi, "π": cmath.pi, "e": cmath.e, "i": 1j, "j": 1j}
# For each function, its form for numbers and its form for arrays.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], Callable[..., Any]]] = {
    "sqrt": (cmath.sqrt, np.emath.sqrt),
    "exp": (cmath.exp, np.exp),
    "log": (cmath.log, np.emath.log),
    "sin": (cmath.sin, np.sin),
    "cos": (cmath.cos, np.cos),
    "tan": (cmath.tan, np.tan),
    "abs": (abs, np.abs),
}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*")


def is_reserved(name: str) -> bool:
    """Whether no parameter may have this name. One called J, j, E, e or I hides that constant."""
    return name == "i" or name.lower() in ("pi", "π", *_FUNCTIONS)


def is_constant(name: str) -> bool:
    return name.lower() in _CONSTANTS


def names_in(text: str) -> list[str]:
    """The names in the text that could be those of parameters, each once."""
    return [name for name in dict.fromkeys(_NAME.findall(text)) if not is_reserved(name)]


def calculate(text: str) -> complex:
    """Raises `ValueError` for anything but decimal numbers, + - * / ^ and the names above."""
    return complex(evaluate(text, {}))


def evaluate(text: str, values: Mapping[str, Any]) -> Any:
    """As `calculate`, with numbers or arrays for further names. An array may come out infinite."""
    # The names are replaced, since Python would refuse one such as `lambda`.
    aliases = {name: f"_{k}" for k, name in enumerate(names_in(text)) if name in values}
    source = _NAME.sub(lambda name: aliases.get(name[0], name[0]), text.strip())
    source = re.sub(r"(?<=[\d.])i\b", "j", source.lower().replace("^", "**"))
    if len(text.strip()) > _LONGEST or re.search(r"[#,\n]|\b0[xob]", source):
        raise ValueError(text)
    known = _CONSTANTS | {alias: values[name] for name, alias in aliases.items()}
    try:
        with np.errstate(all="ignore"):
            return _value(ast.parse(source, mode="eval").body, known)
    except (SyntaxError, ArithmeticError, RecursionError, MemoryError):
        raise ValueError(text) from None


def _value(node: ast.expr, known: Mapping[str, Any]) -> Any:
    """The value of a node. It is never an integer, since powers of those could fill the memory."""
    match node:
        case ast.Constant(value=int() | float() | complex() as number) if type(number) is not bool:
            return number * 1.0
        case ast.Name(id=name) if name in known:
            return known[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand, known))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left, known), _value(right, known))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            value = _value(argument, known)
            return _FUNCTIONS[name][isinstance(value, np.ndarray)](value)
    raise ValueError(ast.dump(node))
