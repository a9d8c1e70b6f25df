"""A Model as mathematics, for a notebook."""

from collections.abc import Callable, Iterator
from typing import Any

from ..formula import Expr
from ..symbolic import LATEX, Printer
from .draft import graphs_in

_COSTS = {
    "running_cost": r"\int^T \left({}\right) dt",
    "terminal_cost": r"\left.{}\right|_T",
    "step_cost": r"\sum_i {}",
}


_MOST_LISTED = 8

Line = tuple[str, str]
"""The left side of an equation and its right; or nothing, and a condition."""
Latex = Callable[[Any], str]


def as_latex(document: dict[str, Any]) -> str:
    printer = Printer(graphs_in(document), LATEX)

    def latex(value: Any) -> str:
        if isinstance(value, list):
            return (
                r"\{"
                + ", ".join([*map(latex, value[:_MOST_LISTED]), *[r"\dots"] * (len(value) > _MOST_LISTED)])
                + r"\}"
            )
        if isinstance(value, int | float):
            return LATEX.number(value).text
        return printer(value) if isinstance(value, Expr) else r"\dots"  # a formula that was given as text

    costs = [shape.format(latex(document[key])) for key, shape in _COSTS.items() if key in document]
    costs += [
        LATEX.brackets.format(latex(each["cost"]) + _when(each, latex))
        for each in document.get("events", [])
        if "cost" in each
    ]
    lines = [("J", " + ".join(costs) or "0")]
    for name, choice in (document.get("controls", {}) | document.get("unknowns", {})).items():
        own = (
            latex(choice["values"])
            if "values" in choice
            else f"[{latex(choice.get('min'))}, {latex(choice.get('max'))}]"
        )
        lines.append(("", rf"{LATEX.name(name)} \in {own}"))
    lines += _equations(document, latex)
    for event in document.get("events", []):
        jumps = [rf"\Delta {LATEX.name(name)} = {latex(amount)}" for name, amount in event.get("jump", {}).items()]
        lines += [("", each + _when(event, latex)) for each in [*jumps, *map(latex, event.get("constraints", []))]]
    lines += [("", latex(each)) for each in document.get("constraints", [])]
    lines += [("", latex(each) + r" \text{ at } T") for each in document.get("terminal_constraints", [])]
    lines += [(LATEX.name(name), latex(each)) for name, each in document.get("definitions", {}).items()]
    return printer.display(lines)


def _when(event: dict[str, Any], latex: Latex) -> str:
    return r" \text{ at } t " + (r"\in " if isinstance(event.get("at"), list) else "= ") + latex(event.get("at"))


def _equations(document: dict[str, Any], latex: Latex) -> Iterator[Line]:
    for name, state in document.get("states", {}).items():
        x, own = LATEX.name(name), {key: latex(value) for key, value in state.items() if key != "terms"}
        if "derivative" in state:
            yield f"D^{{{own['order']}}} {x}" if "order" in state else f"{{{x}}}'", own["derivative"]
        elif "terms" in state:
            integrals = [_integral({key: latex(value) for key, value in term.items()}) for term in state["terms"]]
            yield f"{x}(t)", " + ".join([own["initial"], *integrals])
        elif "next" in state:
            yield f"{x}(t + h)", own["next"]
        elif "equation" in state:
            yield "", own["equation"]


def _integral(term: dict[str, str]) -> str:
    factors = "".join(LATEX.brackets.format(term[key]) for key in ("kernel", "integrand") if key in term)
    if "step_response" in term:
        return rf"\int^t {factors} \, d_s" + LATEX.brackets.format("-" + LATEX.brackets.format(term["step_response"]))
    return rf"\int^t {factors} \, ds"
