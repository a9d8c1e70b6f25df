"""The graph as text for a problem file, or as LaTeX for a notebook.

A part that is used more than once, or that has grown long or deep, is written once under a name. So the text grows in
proportion to the graph, even where a loop has built on its own result.
"""

import itertools
import math
import re
from collections import Counter
from collections.abc import Callable, Container, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ..formula import Expr, S, T, nodes

SHORT, LONG, DEEP = 24, 400, 12  # characters, characters, levels of brackets
MOST_SHOWN = 40  # entries of an array, or lines

_COMPARISONS = ("<", "<=", ">", ">=", "==", "!=")
_BINDING = {"or": 1, "and": 2, "not": 3, **dict.fromkeys(_COMPARISONS, 4), "+": 5, "-": 5, "*": 6, "/": 6, "negate": 7}
_POWER, _ATOM = 8, 9
_GREEK = "alpha beta gamma delta epsilon zeta eta theta kappa mu nu xi pi rho sigma tau phi chi psi omega"


class Phrase(NamedTuple):
    text: str
    binding: int = _ATOM
    """How tightly its outermost operation binds, as in the parser."""
    depth: int = 0


class Notation:
    """The notation of a problem file. Reading the text gives every number and every order of operations back."""

    brackets = "({})"
    signs = {"*": "{}*{}", "/": "{}/{}", "^": "{}^{}", "negate": "-{}", "not": "not {}"}  # noqa: RUF012

    def name(self, text: str) -> str:
        return text

    def number(self, value: float) -> Phrase:
        if not math.isfinite(value):
            return Phrase("0/0" if math.isnan(value) else "1/0" if value > 0 else "-1/0", _BINDING["/"])
        text = repr(value).removesuffix(".0")
        return Phrase(text, _BINDING["negate"] if text.startswith("-") else _ATOM)

    def call(self, function: str, args: Sequence[Phrase]) -> Phrase:
        inside = self.brackets.format(", ".join(arg.text for arg in args))
        return Phrase(self.name(function) + inside, _ATOM, 1 + max(arg.depth for arg in args))

    def operation(self, op: str, args: Sequence[Phrase]) -> Phrase:
        binding = _POWER if op == "^" else _BINDING[op]
        groups_from_left = len(args) == 2 and op not in ("^", *_COMPARISONS)
        inner = [self.operand(arg, binding + (k > 0 or not groups_from_left)) for k, arg in enumerate(args)]
        text = self.signs.get(op, f"{{}} {op} {{}}").format(*(arg.text for arg in inner))
        return Phrase(text, binding, max(arg.depth for arg in inner))

    def operand(self, piece: Phrase, least: int) -> Phrase:
        return piece if piece.binding >= least else Phrase(self.brackets.format(piece.text), _ATOM, piece.depth + 1)

    def array(self, entries: Sequence[str], is_row: bool) -> str:
        return f"[{', '.join(entries)}]"

    def display(self, lines: Sequence[tuple[str, str]]) -> str:
        return "\n".join(f"{left} = {right}" if left else right for left, right in lines)


class Latex(Notation):
    brackets = r"\left({}\right)"
    signs = {  # noqa: RUF012
        "*": r"{} \cdot {}", "negate": "-{}", "not": r"\lnot {}", "and": r"{} \land {}", "or": r"{} \lor {}",
        "<=": r"{} \le {}", ">=": r"{} \ge {}", "==": "{} = {}", "!=": r"{} \ne {}",
    }  # fmt: skip

    def name(self, text: str) -> str:
        stem, indices = re.split(r"(?<=.)((?:_\d+)*)$", text, maxsplit=1)[:2]
        if stem in _GREEK.split():
            stem = rf"\{stem} "
        elif len(stem) > 1 or stem == "_":
            stem = r"\mathrm{" + stem.replace("_", r"\_") + "}"
        return stem + (f"_{{{indices[1:].replace('_', ',')}}}" if indices else "")

    def number(self, value: float) -> Phrase:
        digits, _, exponent = f"{value:.6g}".replace("inf", r"\infty ").partition("e")
        if exponent:
            return Phrase(rf"{digits} \cdot 10^{{{int(exponent)}}}", _BINDING["*"])
        return Phrase(digits, _BINDING["negate"] if digits.startswith("-") else _ATOM)

    def call(self, function: str, args: Sequence[Phrase]) -> Phrase:
        shape = {"sqrt": r"\sqrt{{{}}}", "abs": r"\left|{}\right|"}.get(function)
        return Phrase(shape.format(args[0].text), _ATOM, args[0].depth + 1) if shape else super().call(function, args)

    def operation(self, op: str, args: Sequence[Phrase]) -> Phrase:
        if op == "not":  # in print, it would seem to bind tighter than a comparison
            args = [self.operand(args[0], _ATOM)]
        depth = 1 + max(arg.depth for arg in args)
        if op == "/":
            return Phrase(rf"\frac{{{args[0].text}}}{{{args[1].text}}}", _POWER, depth)
        if op == "^":
            return Phrase(f"{{{self.operand(args[0], _ATOM).text}}}^{{{args[1].text}}}", _POWER, depth)
        return super().operation(op, args)

    def array(self, entries: Sequence[str], is_row: bool) -> str:
        return r"\begin{bmatrix}" + (" & " if is_row else r" \\ ").join(entries) + r"\end{bmatrix}"

    def display(self, lines: Sequence[tuple[str, str]]) -> str:
        rows = [f"{left} &= {right}" if left else f"& {right}" for left, right in lines]
        return r"$$\begin{aligned}" + r" \\ ".join(rows) + r"\end{aligned}$$"


TEXT, LATEX = Notation(), Latex()


class Printer:
    """Prints any of the `roots`, and collects what they need under names that are not `taken`."""

    def __init__(self, roots: Iterable[Expr], notation: Notation, taken: Container[str] = ()) -> None:
        roots = list(roots)
        self.definitions: dict[str, str] = {}
        """The named parts. Each comes after those that it names."""
        self.curves: dict[Any, str] = {}
        """The name of the table that stands for each Curve."""
        self._notation = notation
        self._uses = Counter([*roots, *(arg for part in nodes(roots) for arg in part.args)])
        self._pieces: dict[tuple[Expr, bool], Phrase] = {}
        self._new_definition, self._new_curve = _fresh_names("part", taken), _fresh_names("curve", taken)

    def __call__(self, root: Expr, in_integrand: bool = False) -> str:
        def key(part: Expr) -> tuple[Expr, bool]:
            return part, in_integrand and T in part.symbols  # there t is the upper end, and elsewhere the present

        for part in nodes([root], lambda part: key(part) in self._pieces):
            if key(part) not in self._pieces:
                piece = self._piece(part, [self._pieces[key(arg)] for arg in part.args])
                self._pieces[key(part)] = self._named_if_worth_it(part, piece, key(part)[1], part is root)
        return self._pieces[key(root)].text

    def _piece(self, part: Expr, args: list[Phrase]) -> Phrase:
        notation = self._notation
        if part.op == "constant":
            return notation.number(part.data)
        if not args:
            return Phrase(notation.name(part.data.kind if part.op == "variable" else part.data.text))
        if part.op == "interp":
            if part.data not in self.curves:
                self.curves[part.data] = self._new_curve()
            return notation.call(self.curves[part.data], args)
        if part.op == "^" or part.op in _BINDING:
            return notation.operation(part.op, args)
        return notation.call(part.data.text if part.op == "apply" else part.op, args)

    def _named_if_worth_it(self, part: Expr, piece: Phrase, has_upper_end: bool, is_root: bool) -> Phrase:
        """Return the piece, or a name for it if it is shared or unwieldy.

        A definition with t and no s is ambiguous in an integrand. So it gets 0*s, and only as a last resort.
        """
        is_ambiguous = has_upper_end and S not in part.symbols
        is_shared = self._uses[part] > 1 and len(piece.text) > SHORT and not is_ambiguous
        is_unwieldy = (len(piece.text) > LONG or piece.depth > DEEP) and not is_root
        if not (part.args and (is_shared or is_unwieldy)):
            return piece
        if is_ambiguous:
            piece = self._notation.operation("+", [piece, Phrase("0*s", _BINDING["*"])])
        name = self._new_definition()
        self.definitions[name] = piece.text
        return Phrase(self._notation.name(name))

    def display(self, lines: list[tuple[str, str]]) -> str:
        """Return these pairs of a left and a right side as equations, with the definitions below them."""
        lines = lines + [(self._notation.name(name), text) for name, text in reversed(self.definitions.items())]
        return self._notation.display(lines[:MOST_SHOWN] + [("", "…")] * (len(lines) > MOST_SHOWN))


def _fresh_names(stem: str, taken: Container[str]) -> Callable[[], str]:
    return (name for k in itertools.count(1) if (name := f"{stem}_{k}") not in taken).__next__


def shown(parts: Any, notation: Notation) -> str:
    """Return an array of nodes for a person to read."""
    printer = Printer(parts.flat, notation)

    def nested(entries: Any, is_row: bool) -> str:
        if not np.ndim(entries):
            return printer(entries)
        rows = [nested(entry, not is_row) for entry in entries[:MOST_SHOWN]]
        return notation.array(rows + ["…"] * (len(entries) > MOST_SHOWN), is_row)

    return printer.display([("", nested(parts[()], is_row=False))])
