"""Builds the Lur'e form of a discrete problem.

Each formula is split into a sum of atoms, as in `sums.py`. States stay linear, functions of the level become inputs,
and the other atoms become entries. The nonlinear formulas are then gathered into blocks by the arguments that they
share.
"""

from __future__ import annotations

from collections import Counter
from functools import lru_cache

import numpy as np

from ... import clock
from ... import formula as fm
from ...arrays import Bools, Floats
from ...discrete import Discrete, PointTables
from ...formula import ONE, Expr, Symbol
from .blocks import BlockMaker, Item, arguments, clusters, controls_of, is_previous, lagged
from .cells import Tables
from .conditions import LimitCondition, all_clauses, limit_of
from .lure import Block, Forms, LureForm, Read, Role
from .paths import Automaton
from .sums import Coefficient, Sum, split
from .taylor import ROUND_OFF

# Multipliers on pairs of levels are cheap with up to this many levels, and this many inputs over all the stages.
FEW_LEVELS, FEW_INPUTS = 8, 220

Linear = dict[Read, Coefficient]


@lru_cache(maxsize=2)
@clock.uncounted()
@np.errstate(all="ignore")
def lure_form(discrete: Discrete) -> LureForm:
    return _Decomposition(discrete).form()


def _is_input(atom: Expr) -> bool:
    return atom.only("control") and len({symbol.lag for symbol in atom.symbols}) == 1


def _base_of_square(atom: Expr) -> Expr | None:
    is_square = (atom.op, atom.data) == ("whole_power", 2) or (atom.op == "*" and atom.args[0] is atom.args[1])
    return atom.args[0] if is_square else None


class _Decomposition:
    def __init__(self, discrete: Discrete) -> None:
        self.discrete, self.count = discrete, discrete.grid.last + 1
        self.tables = PointTables(self.count, discrete.by_point)
        self.table_errors: dict[int, Floats] = {}
        self.formulas = [*(fm.variable(Symbol("state", k)) for k in range(len(discrete.x0))), ONE]
        self.roles = [*[Role.STATE] * len(discrete.x0), Role.ONE]
        self.one = Read(len(discrete.x0))
        self.opaque = {term.state for term in discrete.terms if term.g.uses("pair")}
        self.inputs: dict[Expr, int] = {}
        self.entries: dict[Expr, tuple[int, Bools]] = {}
        """For each formula, its quantity and the points at which it is needed."""
        self.linear: dict[int, Linear] = {}
        self.limits: list[tuple[int, LimitCondition, Bools]] = []
        self.items: list[Item] = []
        self.squares: list[tuple[Item, Coefficient]] = []
        self._affine_forms: dict[Expr, int] = {}

    def form(self) -> LureForm:
        discrete, before_end = self.discrete, np.arange(self.count) < self.discrete.grid.last
        needed, limited = {term.g: before_end for term in discrete.terms}, self._sort_conditions()
        for limit, at in limited:  # one formula may be an integrand, and have several limits too
            needed[limit.value] = needed.get(limit.value, False) | at
        of_sums = self._add_forms({formula: self._split(formula, at) for formula, at in needed.items()})
        for limit, at in limited:
            self._add_limit(of_sums[limit.value], limit, at)
        self.items += [self._entry_item(formula, *own) for formula, own in list(self.entries.items())]
        linear_cost = self._add_costs()
        automaton = Automaton.of(discrete.rules, discrete.steps, self._wants_pairs())
        self._add_controls(automaton)
        opaque = np.isin(np.arange(len(self.roles)), list(self.opaque))
        tables = Tables.of(discrete, self.tables.by_point, self.table_errors)
        blocks = self._blocks(BlockMaker(discrete, automaton, tables, self.inputs, opaque))
        of_terms = np.array([of_sums[term.g] for term in discrete.terms], int)
        described = tuple(self.roles), tuple(self.formulas), self.tables.by_point, self._forms()
        of_keys = self._inputs_by_key(automaton)
        limits = self._limits(of_keys, automaton)
        return LureForm(discrete, *described, of_terms, linear_cost, blocks, limits, of_keys, automaton, opaque)

    # Quantities

    def _split(self, formula: Expr, at: Bools) -> Sum:
        if formula.uses("pair"):
            return {formula: Coefficient(at.astype(float), np.zeros(len(at)))}
        return split(formula, self.tables.by_point, at)

    def _new(self, role: Role, formula: Expr) -> int:
        self.roles.append(role)
        self.formulas.append(formula)
        return len(self.roles) - 1

    def _is_state(self, atom: Expr) -> bool:
        return atom.op == "variable" and atom.data.kind == "state" and atom.data.number not in self.opaque

    def _is_nonlinear(self, atom: Expr) -> bool:
        return not (atom is ONE or self._is_state(atom) or _is_input(atom))

    def _read(self, atom: Expr, at: Bools) -> Read:
        """Return the quantity that an atom is. It becomes an input or an entry if it is not one yet."""
        if atom is ONE:
            return self.one
        if self._is_state(atom):
            return Read(atom.data.number, atom.data.lag)
        if _is_input(atom):
            present = lagged(atom, 0)
            if present not in self.inputs:
                self.inputs[present] = self._new(Role.INPUT, present)
            return Read(self.inputs[present], next(iter(atom.symbols)).lag)
        quantity, needed = self.entries.get(atom) or (self._new(Role.ENTRY, atom), at)
        self.entries[atom] = quantity, needed | at
        self.opaque |= {quantity} if atom.uses("pair") else set()
        return Read(quantity)

    def _add_form(self, formula: Expr, terms: Sum) -> int:
        linear = {self._read(atom, coefficient.used): coefficient for atom, coefficient in terms.items()}
        quantity = self._new(Role.FORM, formula)
        self.linear[quantity] = linear
        self.opaque |= {quantity} if formula.uses("pair") else set()
        return quantity

    def _add_forms(self, sums: dict[Expr, Sum]) -> dict[Expr, int]:
        """Make a form of each sum, and return the quantity of each.

        Nonlinear atoms that share arguments become one entry each, or one entry for each sum, whichever makes fewer.
        """
        atoms = dict.fromkeys(atom for terms in sums.values() for atom in terms if self._is_nonlinear(atom))
        for cluster in clusters(atoms, lambda atom: atom):
            gathered = {g: own for g, terms in sums.items() if (own := self._gathered(g, terms, cluster))}
            distinct = {atom for own in gathered.values() for atom in own if not self._is_state(atom)}
            for g, own in gathered.items():
                if len(distinct) > len(gathered) or any(map(self._is_state, own)):
                    sums[g] = self._merged(sums[g], own)
        return {formula: self._add_form(formula, terms) for formula, terms in sums.items()}

    def _gathered(self, g: Expr, terms: Sum, cluster: list[Expr]) -> list[Expr]:
        """Return the atoms of a sum that could be merged into one entry.

        A state's own linear growth counts among them if the nonlinear atoms read that state, since they may be all
        that holds it back, and the resolvent would explode without them. So do inputs that serve just one point.
        """
        own = [atom for atom in terms if atom in cluster]
        read = {symbol for atom in own for symbol in arguments(atom)}
        owners = {term.state for term in self.discrete.terms if term.g is g}
        for atom, coefficient in terms.items() if own else ():
            if self._is_state(atom) and atom.data in read and atom.data.number in owners:
                own += [atom] if coefficient.value.max() > 0 else []
            elif _is_input(atom) and self.discrete.grid.per_stage == 1 and self.discrete.rules.free:
                own += [] if any(symbol.lag for symbol in atom.symbols) else [atom]
        return own

    def _merged(self, terms: Sum, atoms: list[Expr]) -> Sum:
        """Return the sum with these atoms merged into one entry.

        The errors of their coefficients go into a second entry, which has no multiplier and the coefficient 0 ± 2.
        """
        if len(atoms) == 1:
            return terms
        used = np.any([terms[atom].used for atom in atoms], axis=0)
        entry = fm.total(self._times(terms[atom].value, atom, terms[atom].used, used) for atom in atoms)
        sizes = [(terms[atom].error + ROUND_OFF * abs(terms[atom].value), atom) for atom in atoms]
        error = fm.total(self._times(size, fm.apply("abs", atom), size > 0, used) for size, atom in sizes)
        self._read(entry, used)
        self.opaque.add(self._read(error, used).quantity)
        rest = {atom: coefficient for atom, coefficient in terms.items() if atom not in atoms}
        return rest | {entry: Coefficient(1.0 * used, 0.0 * used), error: Coefficient(0.0 * used, 2.0 * used)}

    def _times(self, factor: Floats, atom: Expr, at: Bools, within: Bools) -> Expr:
        return self._masked(fm.apply("*", self.tables.unshared(factor), atom), at, within, fm.ZERO)

    def _masked(self, formula: Expr, at: Bools, within: Bools, otherwise: Expr) -> Expr:
        """Return a formula for the points `within` that is `otherwise` outside `at`, where it may be undefined."""
        return formula if (at == within).all() else fm.apply("where", self.tables.shared(at), formula, otherwise)

    def _whole_kinds(self, at: Bools) -> Bools:
        """Mark all the points that are of the same kind as some point in `at`."""
        return np.isin(self.discrete.kind_of, self.discrete.kind_of[at])

    def _in_arguments(self, formula: Expr) -> Expr:
        """Return the formula with its linear combinations of states as arguments, if that makes the arguments fewer."""

        def is_combination(part: Expr) -> bool:
            if len(arguments(part)) < 2 or not part.only("state", "point"):
                return False
            return not any(map(self._is_nonlinear, self._split(part, np.ones(self.count, bool))))

        if len(arguments(formula)) < 2:
            return formula
        leaves = [part for part in fm.nodes([formula], is_combination) if part.args == () or is_combination(part)]
        combinations = [part for part in leaves if part.args]
        if sum(bool(arguments(part)) for part in leaves) >= len(arguments(formula)):
            return formula
        for part in combinations:
            if part not in self._affine_forms:
                self._affine_forms[part] = self._add_form(part, self._split(part, np.ones(self.count, bool)))
        symbols = {part: fm.variable(Symbol("state", self._affine_forms[part])) for part in combinations}
        return fm.rewrite(formula, symbols.get)

    def _entry_item(self, formula: Expr, quantity: int, at: Bools) -> Item:
        self.formulas[quantity] = self._masked(formula, at, self._whole_kinds(at), fm.ZERO)
        return Item(self._in_arguments(self.formulas[quantity]), at, entry=quantity)

    # Conditions and costs

    def _sort_conditions(self) -> list[tuple[LimitCondition, Bools]]:
        """Return the limits on forms. Those on states are recorded, and other conditions go to the blocks."""
        limited = []
        for clause, at in all_clauses(self.discrete).items():
            limit = limit_of(clause, self.discrete.by_point)
            if limit and limit.value.op == "variable" and limit.value.data[::2] == ("state", 0):
                self._add_limit(limit.value.data.number, limit, at)
            elif limit and self._suits_a_form(self._split(limit.value, at)):
                limited.append((limit, at))
            else:
                masked = self._masked(clause, at, self._whole_kinds(at), ONE)
                self.items.append(Item(self._in_arguments(masked), at, is_condition=True))
        return limited

    def _suits_a_form(self, terms: Sum) -> bool:
        """Whether a block that held this sum would have more arguments than its nonlinear atoms need."""
        read = {symbol for atom in terms if self._is_nonlinear(atom) for symbol in arguments(atom)}
        has_others = any(self._is_state(atom) and atom.data not in read for atom in terms)
        return has_others and (bool(read) or not any(map(_is_input, terms)))

    def _add_limit(self, quantity: int, limit: LimitCondition, at: Bools) -> None:
        self.limits.append((quantity, limit, at))
        self.items.append(Item(fm.variable(Symbol("state", quantity)), at))

    def _add_costs(self) -> int:
        """Return the form that holds the linear costs."""
        linear: Sum = {}
        for number, kind in enumerate(self.discrete.kinds):
            at, squares = self.discrete.kind_of == number, []
            for atom, coefficient in self._split(kind.cost, at).items():
                if atom is ONE or self._is_state(atom):
                    linear[atom] = Coefficient(*np.add(linear.get(atom, 0.0), coefficient))
                elif self._is_convex_square(atom, coefficient):
                    squares.append((atom, coefficient))
                else:
                    self.items.append(self._cost_item(self._in_arguments(atom), coefficient))
            for atom, coefficient in squares:
                self._add_square(atom, coefficient)
        rows = (self._times(each.value, atom, each.used, np.ones(self.count, bool)) for atom, each in linear.items())
        return self._add_form(fm.total(rows), linear)

    def _cost_item(self, atom: Expr, coefficient: Coefficient) -> Item:
        self.table_errors[len(self.tables.rows)] = coefficient.error
        used = coefficient.used
        return Item(self._times(coefficient.value, atom, used, self._whole_kinds(used)), used, is_cost=True)

    def _is_convex_square(self, atom: Expr, coefficient: Coefficient) -> bool:
        """Whether it is the square of something affine in v, with a coefficient that is never negative."""
        base, used = _base_of_square(atom), coefficient.used
        if not base or not base.uses("state") or (coefficient.value < 0).any():
            return False
        nonlinear = filter(self._is_nonlinear, self._split(base, used))
        is_affine = all(each in self.entries and (self.entries[each][1] >= used).all() for each in nonlinear)
        return is_affine and bool((coefficient.value >= coefficient.error).all())

    def _add_square(self, atom: Expr, coefficient: Coefficient) -> None:
        """Add a convex square to the costs, as a block of its own.

        If another block has all its arguments anyway, it joins that one, whose minimum is then sharper.
        """
        used, base = coefficient.used, atom.args[0]
        nonlinear = [item for item in self.items if item.formula.args and (item.at >= used).all()]
        if any(arguments(atom) <= arguments(item.formula) for item in nonlinear):
            self.items.append(self._cost_item(atom, coefficient))
        else:
            form = fm.variable(Symbol("state", self._add_form(base, self._split(base, used))))
            self.squares.append((self._cost_item(fm.apply("^", form, 2), coefficient), coefficient))

    # The result

    def _wants_pairs(self) -> bool:
        """Whether keys should hold the previous level too.

        Rules and costs of switching tie a level to the one before. So does memory, through the product of the two.
        """
        discrete = self.discrete
        has_memory = any(discrete.by_pair[term.weights].ratio is None for term in discrete.terms)
        if (
            has_memory
            and discrete.levels.shape[1] <= FEW_LEVELS
            and 0 < discrete.steps * len(self.inputs) <= FEW_INPUTS
        ):
            return True
        of_levels = [item for item in self.items if not item.formula.uses("state")]
        return not self.discrete.rules.free or any(
            is_previous(self.discrete, symbol.lag, np.flatnonzero(item.at))
            for item in of_levels
            for symbol in controls_of([item.formula])
        )

    def _add_controls(self, automaton: Automaton) -> None:
        """Make an input of each control that several points read, so that multipliers can tie those points together."""
        is_shared = self.discrete.grid.per_stage > 1 or automaton.previous is not None
        covered = Counter(symbol.number for formula in self.inputs for symbol in formula.symbols)
        for symbol in controls_of(item.formula for item in self.items if item.formula.uses("state") or item.entry):
            if (is_shared or symbol.lag) and not covered[symbol.number]:
                self._read(fm.variable(symbol), np.ones(self.count, bool))

    def _blocks(self, maker: BlockMaker) -> tuple[Block, ...]:
        blocks = maker.of_levels()
        for kind in range(len(self.discrete.kinds)):
            at = self.discrete.kind_of == kind
            for items in clusters((item for item in self.items if (item.at & at).any()), lambda item: item.formula):
                points = np.flatnonzero(at & np.any([item.at for item in items], axis=0))
                blocks.append(maker.of_items(items, points))
        for item, (value, error) in self.squares:
            blocks.append(maker.of_items([item], np.flatnonzero(item.at), (value - error)[item.at]))
        return tuple(blocks)

    def _forms(self) -> Forms:
        states = [Read(k) for k in range(self.one.quantity + 1)]
        reads = tuple(dict.fromkeys([*states, *(read for linear in self.linear.values() for read in linear)]))
        place = {read: k for k, read in enumerate(reads)}
        coefficients, errors = np.zeros((2, self.count, len(self.linear), len(reads)))
        for k, linear in enumerate(self.linear.values()):
            for read, (value, error) in linear.items():
                coefficients[:, k, place[read]], errors[:, k, place[read]] = value, error + ROUND_OFF * np.abs(value)
        return Forms(np.array(list(self.linear)), reads, coefficients, errors)

    def _inputs_by_key(self, automaton: Automaton) -> dict[int, Floats]:
        levels = {Symbol("control", k): fm.point(row[automaton.level]) for k, row in enumerate(self.discrete.levels)}
        return {quantity: np.array(fm.enclose(formula, levels)[:2]) for formula, quantity in self.inputs.items()}

    def _limits(self, of_keys: dict[int, Floats], automaton: Automaton) -> Floats:
        limits = np.multiply.outer([-np.inf, np.inf], np.ones((len(self.roles), self.count)))
        limits[:, self.one.quantity] = 1.0
        for quantity, (_, low, high), at in self.limits:
            limits[0, quantity, at] = np.maximum(limits[0, quantity], low)[at]
            limits[1, quantity, at] = np.minimum(limits[1, quantity], high)[at]
        for quantity, at in self.entries.values():
            limits[:, quantity, ~at] = 0.0
        stages = np.minimum(np.arange(self.count) // self.discrete.grid.per_stage, self.discrete.steps - 1)
        for quantity, (low, high) in of_keys.items():
            limits[0, quantity] = np.where(automaton.reachable, low, np.inf).min(axis=1)[stages]
            limits[1, quantity] = np.where(automaton.reachable, high, -np.inf).max(axis=1)[stages]
        return limits
