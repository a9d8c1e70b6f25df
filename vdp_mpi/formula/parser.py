"""Text to a tree, by precedence climbing. Nothing in a formula is ever executed."""

import math
import re
import unicodedata
from collections.abc import Iterator
from contextlib import AbstractContextManager, nullcontext
from functools import partial, reduce
from typing import NamedTuple

from ..progress import plural
from .comparisons import JUMPING, Kind, compare, jumping
from .decimals import decimal_sum
from .operations import FUNCTIONS, apply
from .tree import ZERO, Expr, constant

MAX_NESTING = 100
_PASTED = {
    **dict.fromkeys("−–—‐‑﹣－", "-"),
    **dict.fromkeys("×·⋅∙∗•", "*"),
    **dict.fromkeys("÷⁄∕", "/"),
    **dict.fromkeys("≤⩽≦", "<="),
    **dict.fromkeys("≥⩾≧", ">="),
    "≠": "!=",
    "**": "^",
}
_RAISED = str.maketrans("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+")
_TOKEN = re.compile(
    r"(?P<space>[\s\u200b\ufeff]+)|(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?)"
    r"|(?P<raised>[⁻⁺]?[⁰¹²³⁴⁵⁶⁷⁸⁹]+)|(?P<sign>\*\*|[<>=!]=|.)",
    re.DOTALL,
)
_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "^": 8}
_CURES = {
    "=": "Write == to compare.",
    "&": "Write 'and'.",
    "|": "Write 'or', or abs(...).",
    "!": "Write 'not', or != to compare.",
    "%": "Write mod(a, b).",
    ",": "Write decimals with a point, as in 0.5.",
    "√": "Write sqrt(...).",
    ")": "No bracket is open here.",
    **dict.fromkeys("[]{}", "Use round brackets."),
}


class FormulaError(Exception):
    """A fault in a formula. `position` is its place in the text, if that is known."""

    def __init__(self, cause: str, cure: str = "", position: int | None = None) -> None:
        super().__init__(cause)
        self.cause = cause
        self.cure = cure
        self.position = position


class Names:
    """What the names in a formula mean. Here, only the built-in functions."""

    nesting = 0

    def value(self, name: str) -> Expr:
        raise FormulaError(f"unknown name '{name}'")

    def call(self, name: str, args: list[Expr]) -> Expr:
        if name in ("min", "max") and len(args) > 2:
            return reduce(partial(apply, name), args)
        wanted = len(FUNCTIONS[name].slopes)
        if len(args) != wanted:
            raise FormulaError(f"{name} takes {plural(wanted, 'argument')}, not {len(args)}")
        if name in JUMPING:
            return jumping(name, args, partial(self.allowance, Kind.JUMP))
        return apply(name, *args)

    def check_function(self, name: str) -> None:
        if name not in FUNCTIONS:
            raise FormulaError(f"unknown function '{name}'")

    def first_argument(self, function: str) -> AbstractContextManager[None]:
        """Return the context of a first argument, in which names may mean more, as in prev(u) at T."""
        return nullcontext()

    def comparison(self, op: str, a: Expr, b: Expr) -> Expr:
        return compare(op, a, b, partial(self.allowance, Kind.COMPARISON), Kind.COMPARISON)

    def allowance(self, kind: Kind, a: Expr, b: Expr) -> Expr:
        return ZERO


class Token(NamedTuple):
    kind: str
    text: str
    position: int


def _continues_name(char: str) -> bool:
    return char not in _PASTED and (f"a{char}".isidentifier() or char in "₀₁₂₃₄₅₆₇₈₉")


def is_name(text: str) -> bool:
    return text[:1].isidentifier() and all(map(_continues_name, text))


def _tokens(text: str) -> Iterator[Token]:
    start = 0
    while match := _TOKEN.match(text, start):
        kind = match.lastgroup or ""
        word = match.group()
        end = match.end()
        if word.isidentifier():
            while end < len(text) and _continues_name(text[end]):
                end += 1
            word = unicodedata.normalize("NFC", text[start:end])
            yield Token("sign" if word in ("and", "or", "not") else "name", word, start)
        elif kind == "raised":
            yield from (Token("sign", "^", start), Token("number", word.translate(_RAISED), start))
        elif kind != "space":
            yield Token(kind, _PASTED.get(word, word).replace("−", "-"), start)
        start = end
    yield Token("end", "", len(text))


def _combined(op: str, left: Expr, right: Expr) -> Expr:
    if op in ("+", "-") and left.op == right.op == "constant":
        return constant(decimal_sum(left.data, right.data if op == "+" else -right.data))
    return apply(op, left, right)


class _Parser:
    def __init__(self, text: str, names: Names) -> None:
        self.names, self.stream = names, _tokens(text)
        self.token = next(self.stream)

    def take(self) -> Token:
        token, self.token = self.token, next(self.stream, self.token)
        return token

    def expect(self, text: str) -> None:
        kind, found, position = self.take()
        if found == text:
            return
        if kind in ("name", "number") or found == "(":
            raise FormulaError(f"an operator is missing before '{found}'", "Write * for a product: 2*x.", position)
        if kind == "end":
            raise FormulaError("a bracket is not closed", "Add the missing ).", position)
        raise FormulaError(f"unexpected {found!r}", _CURES.get(found, "Remove it."), position)

    def expression(self, floor: int = 0) -> Expr:
        self.names.nesting += 1
        try:
            if self.names.nesting > MAX_NESTING:
                cause = f"the formula is nested more than {MAX_NESTING} deep"
                raise FormulaError(cause, "Write it with fewer brackets.", self.token.position)
            left = self.operand()
            while (binding := _BINDING.get(self.token.text, 0)) > floor:
                if self.token.text in _COMPARISONS:
                    left = self.chain(left)
                else:
                    op = self.take().text
                    groups_from_right = op == "^"
                    left = _combined(op, left, self.expression(binding - 1 if groups_from_right else binding))
            return left
        finally:
            self.names.nesting -= 1

    def chain(self, first: Expr) -> Expr:
        ops, operands = [], [first]
        while self.token.text in _COMPARISONS:
            ops.append(self.take().text)
            operands.append(self.expression(_BINDING["<"]))
        links = map(self.names.comparison, ops, operands, operands[1:])
        return reduce(partial(apply, "and"), links)

    def operand(self) -> Expr:
        kind, text, position = self.take()
        if kind == "number":
            if not math.isfinite(float(text)):
                raise FormulaError("this number is too large for a double", "Rescale the problem.", position)
            return constant(float(text))
        if kind == "name":
            try:
                return self.call(text) if self.token.text == "(" else self.names.value(text)
            except FormulaError as error:
                error.position = position if error.position is None else error.position
                raise
        if text == "(":
            inner = self.expression()
            self.expect(")")
            return inner
        if text in ("+", "-", "not"):
            inner = self.expression(3 if text == "not" else 7)
            return inner if text == "+" else apply("not" if text == "not" else "negate", inner)
        found = repr(text) if text else "the end of the formula"
        cure = _CURES.get(text, "") if text not in ",)" else ""
        raise FormulaError(f"expected a number, a name or a bracket, not {found}", cure or "Complete it.", position)

    def call(self, name: str) -> Expr:
        self.names.check_function(name)
        self.take()
        with self.names.first_argument(name):
            args = [self.expression()]
        while self.token.text == ",":
            self.take()
            args.append(self.expression())
        self.expect(")")
        return self.names.call(name, args)


def parse(text: str, names: Names) -> Expr:
    parser = _Parser(text, names)
    expr = parser.expression()
    parser.expect("")
    return expr
