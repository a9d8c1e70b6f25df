"""A Model as mathematics, for a notebook."""

from typing import Any

from ..formula import Expr
from ..symbolic import LATEX, Printer
from .draft import graphs_in

_COSTS = {
    "running_cost": r"\int^T \left({}\right) dt",
    "terminal_cost": r"\left.{}\right|_T",
    "step_cost": r"\sum_i {}",
}


def as_latex(document: dict[str, Any]) -> str:
    printer = Printer(graphs_in(document), LATEX)

    def latex(value: Any) -> str:
        return printer(value) if isinstance(value, Expr) else r"\dots"  # a formula that was given as text

    costs = [shape.format(latex(document[key])) for key, shape in _COSTS.items() if key in document]
    lines = [("J", " + ".join(costs) or "0")]
    for name, state in document.get("states", {}).items():
        x, own = LATEX.name(name), {key: latex(value) for key, value in state.items()}
        if "derivative" in state:
            lines.append((f"D^{{{own['order']}}} {x}" if "order" in state else f"{{{x}}}'", own["derivative"]))
        elif "terms" in state:
            integrals = [_integral({key: latex(value) for key, value in term.items()}) for term in state["terms"]]
            lines.append((f"{x}(t)", " + ".join([own["initial"], *integrals])))
        elif "next" in state:
            lines.append((f"{x}(t + h)", own["next"]))
        elif "equation" in state:
            lines.append(("", own["equation"]))
    lines += [("", latex(each)) for each in document.get("constraints", [])]
    lines += [("", latex(each) + r" \text{ at } T") for each in document.get("terminal_constraints", [])]
    lines += [(LATEX.name(name), latex(each)) for name, each in document.get("definitions", {}).items()]
    return printer.display(lines)


def _integral(term: dict[str, str]) -> str:
    factors = "".join(LATEX.brackets.format(term[key]) for key in ("kernel", "integrand") if key in term)
    if "step_response" in term:
        return rf"\int^t {factors} \, d_s" + LATEX.brackets.format("-" + LATEX.brackets.format(term["step_response"]))
    return rf"\int^t {factors} \, ds"
