"""The cost to go after a history, by brute force on the whole problem from its start. Nothing is carried over."""

import copy
import itertools

import numpy as np

from oracles.brute import Brute, keeps_rules, names_in


class BruteAfter(Brute):
    """`applied` is steps × controls. `measured` has the states that were measured after some numbers of steps."""

    def __init__(self, problem, applied, measured):
        self.applied, self.measured = np.reshape(applied, (-1, len(problem["controls"]))), measured
        self.now = problem.get("start", 0) + len(applied) * problem["horizon"] / problem["steps"]
        problem = copy.deepcopy(problem)
        self._chosen = set(problem["controls"])
        equations = {name: names_in(x["equation"]) for name, x in problem["states"].items() if "equation" in x}
        for name, names in 2 * list(equations.items()):
            self._chosen |= {name} if names & self._chosen else set()
        for entry in problem, *problem.get("events", []):
            entry["constraints"] = list(map(self._from_now_on, entry.get("constraints", [])))
            for key in entry.keys() & {"running_cost", "step_cost", "cost"}:
                entry[key] = f"where(t < {self.now} - 1e-9, 0, {entry[key]})"
        if len(applied) == problem["steps"]:
            problem["terminal_constraints"] = []
        super().__init__(problem)

    def _from_now_on(self, condition):
        return f"t < {self.now} + {-1e-9 if names_in(condition) & self._chosen else 1e-9} or ({condition})"

    def _sequences(self):
        """The rules count a value that was applied as its nearest level, but max_rate counts from the value itself."""
        passed = len(self.applied)
        nearest = [np.abs(self.levels - row).sum(axis=1).argmin() for row in self.applied]
        rests = itertools.product(range(len(self.levels)), repeat=self.steps - passed)
        histories, sequences = [], []
        for history in ((*nearest, *rest) for rest in rests):
            on_levels = self.levels[list(history)]
            values = np.vstack([self.applied, on_levels[passed:]])
            if all(
                self._keeps(on_levels[:, k], values[:, k], c) for k, c in enumerate(self.problem["controls"].values())
            ):
                histories.append(history)
                sequences.append(values)
        return histories, np.reshape(sequences, (len(histories), self.steps, self.levels.shape[1]))

    def _keeps(self, on_levels, values, control):
        if not len(self.applied):
            return keeps_rules(values, control, self.h, self.start)
        move = np.abs(np.diff(values[len(self.applied) - 1 :])).max(initial=0)
        others = control | {"max_rate": np.inf}
        return move <= control.get("max_rate", np.inf) * self.h + 1e-9 and keeps_rules(
            on_levels, others, self.h, self.start
        )

    def _as_measured(self, position, states):
        measured = self.measured.get(position / self.substeps, {})
        for name, value in measured.items():
            self.jumps[position + 0.1, name] = value - states[name]
        return states | {name: value + np.zeros(len(self.histories)) for name, value in measured.items()}
