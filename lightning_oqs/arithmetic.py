"""Numbers written as arithmetic, such as `2*pi*1.5`. The text is parsed, and never run."""

import ast
import cmath
import operator
import re
from collections.abc import Callable
from typing import Any

_LONGEST = 200
_CONSTANTS = {"pi": cmath.pi, "π": cmath.pi, "e": cmath.e, "i": 1j, "j": 1j}
_FUNCTIONS = {name: getattr(cmath, name) for name in ("sqrt", "exp", "log", "sin", "cos", "tan")}
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
}


def calculate(text: str) -> complex:
    """Raises `ValueError` for anything but decimal numbers, + - * / ^ and the names above."""
    source = re.sub(r"(?<=[\d.])i\b", "j", text.strip().lower().replace("^", "**"))
    if len(source) > _LONGEST or re.search(r"[#,\n]|\b0[xob]", source):
        raise ValueError(text)
    try:
        return complex(_value(ast.parse(source, mode="eval").body))
    except (SyntaxError, ArithmeticError, RecursionError, MemoryError):
        raise ValueError(text) from None


def _value(node: ast.expr) -> float | complex:
    """The value of a node. It is never an integer, since powers of those could fill the memory."""
    match node:
        case ast.Constant(value=int() | float() | complex() as number) if type(number) is not bool:
            return number * 1.0
        case ast.Name(id=name) if name in _CONSTANTS:
            return _CONSTANTS[name]
        case ast.UnaryOp(op=sign, operand=operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(operand))
        case ast.BinOp(left=left, op=sign, right=right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_value(left), _value(right))
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in _FUNCTIONS:
            return _FUNCTIONS[name](_value(argument))
    raise ValueError(ast.dump(node))
