"""The commands and their options."""

import argparse
import json
import re
from pathlib import Path
from typing import Any, NoReturn

from ..errors import ProblemError
from ..problem import Problem, as_problem
from ..problem.place import suggest
from ..run.options import DEFAULT_STORE_LIMIT, KEYWORDS, Options
from ..version import __version__

COMMANDS = {
    "solve": "solve a problem file; the word solve may be left out",
    "plan": "forecast the histories, time, memory and disk of a sweep",
    "query": "the best continuation of a history of controls",
    "replan": "plan again from a file of what has happened, as a job that runs at each step",
    "report": "write report.html in a run folder",
    "converge": "solve on several grids, and extrapolate the cost",
    "scale": "run a scaling study: of a sweep, or of a search's time to a --gap",
    "example": "list the examples, or print one as a problem file",
}


class _CommandParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise self.refusal(message)

    def refusal(self, cause: str, hint: str = "") -> ProblemError:
        return ProblemError(f"{self.prog}: {cause}.\nSee {self.prog} --help.{hint}")


def _count(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,18}", text.strip()) or int(text) < 1:
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number of at least 1")
    return int(text)


def _counts(text: str) -> list[int]:
    return sorted({_count(part) for part in text.split(",")})


def _setting(text: str) -> tuple[str, Any]:
    key, sign, value = text.partition("=")
    if not sign:
        raise argparse.ArgumentTypeError(f"{text!r} has no =; write KEY=VALUE, as in steps=20")
    try:
        return key, json.loads(value)
    except (ValueError, RecursionError):
        return key, value


def _solve_options(parser: argparse.ArgumentParser, method: str, out: str) -> None:
    add = parser.add_argument
    add("problem", type=Path, metavar="PROBLEM", help="a problem file")
    add("--out", type=Path, metavar="DIR", help=out)
    add(
        "--set",
        type=_setting,
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="override a top-level key, a parameter or an unknown",
    )
    add(
        "--method",
        default=method,
        metavar="auto|full|search",
        help=f"sweep every history, or drop those that cannot win (default: {method})",
    )
    add(
        "--time-limit",
        type=float,
        metavar="SECONDS",
        help="stop, resumably (default: none, or 60 where auto chose search)",
    )
    _search_options(parser)
    add(
        "--store-limit",
        default=DEFAULT_STORE_LIMIT,
        metavar="SIZE|all",
        help="how much of V to keep (default: %(default)s)",
    )
    add(
        "--grain",
        type=_count,
        metavar="N",
        help="the fewest histories worth a worker (default: from each stage's cost)",
    )
    add("--backend", default="auto", metavar="auto|c|numpy", help="auto falls back to NumPy where C cannot be built")
    add(
        "--tighten",
        action="store_true",
        help="solve again with margins until no constraint breaks between the grid's points",
    )
    add(
        "--polish",
        action="store_true",
        help="then free the min/max controls and unknowns from their levels; not proven",
    )


def _search_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--guess", type=Path, metavar="RUN_OR_CSV", help="a control for the search and the polish to start from")
    add("--gap", type=float, metavar="G", help="stop a search once cost - bound is at most G·|cost|, as in 0.01")
    add(
        "--work-limit",
        type=float,
        metavar="W",
        help="search, and stop repeatably after W units of counted work, each about a second of one core",
    )
    add("--seed", type=int, default=0, metavar="N", help="for all that is random in a search (default: 0)")
    add("--verbose", action="store_true", help="print a line for each turn of a search")


def _scale_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--ranks", type=_counts, metavar="1,2,4", help="default: powers of two up to the cores")
    add("--weak", action="store_true", help="let a sweep's steps grow with the ranks")
    add("--repeats", type=_count, default=3, metavar="N", help="runs at each point; the median counts (default: 3)")
    add("--launcher", default="mpirun -n {ranks}", metavar="COMMAND", help="default: '%(default)s'")
    add("--forecast", type=_counts, default=[], metavar="64,4096", help="add a sweep's forecast for these ranks")


def _query_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "--history",
        action="append",
        default=[],
        metavar="0,1,-1",
        help="the values so far, on the levels or off them; NAME=0,1,-1 for each of several controls",
    )
    add(
        "--measured",
        type=_setting,
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="a state at the end of that history; repeat it for several",
    )
    add(
        "--time-limit",
        type=float,
        default=10.0,
        metavar="SECONDS",
        help="for a search, where the run does not know the answer (default: 10)",
    )


def _parser() -> _CommandParser:
    top = _CommandParser(
        prog="vdp-mpi",
        description="Proven optimal control of systems with memory. Run it alone, or under mpirun or srun.",
        epilog="Start with: vdp-mpi example heater > heater.json && vdp-mpi heater.json. For a command's options: "
        "vdp-mpi solve --help. Exit status: 0 a control was found, 2 bad input, 3 infeasible, 4 nothing found in time, "
        "75 stopped and resumable, 1 anything else.",
    )
    top.add_argument("--version", action="version", version=f"vdp-mpi {__version__}")
    commands = top.add_subparsers(dest="command", metavar="COMMAND", required=True)
    sub = {
        name: commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        for name, text in COMMANDS.items()
    }
    _solve_options(sub["solve"], "auto", "the run folder (default: results/<file stem>); an earlier run there is kept")
    _solve_options(sub["plan"], "full", "where the run would go, to time its file system")
    _solve_options(sub["converge"], "auto", "the study's folder (default: results/<file stem>-converge)")
    _solve_options(sub["scale"], "full", "the study's folder (default: results/<file stem>-scale)")
    _solve_options(
        sub["replan"], "auto", "the folder of the plan and the planner (default: results/<file stem>-replan)"
    )
    sub["replan"].add_argument(
        "--history", type=Path, metavar="CSV", help="time, the controls applied from then, and any states measured then"
    )
    sub["replan"].add_argument("--fixed-end", action="store_true", help="end each plan at T, and do not recede")
    sub["solve"].add_argument(
        "--stages", action="store_true", help="print the workers and timers of the stages or rounds"
    )
    sub["plan"].add_argument("--ranks", type=_count, metavar="P", help="default: the launcher's, or 1")
    sub["converge"].add_argument(
        "--steps", type=_counts, metavar="4,8,16", help="default: a quarter, a half and all of the file's"
    )
    _scale_options(sub["scale"])
    for name in "query", "report":
        sub[name].add_argument("run", type=Path, metavar="RUN", help="a run folder")
    _query_options(sub["query"])
    sub["example"].add_argument("name", nargs="?", metavar="NAME")
    for parser in sub.values():
        parser.add_argument("--json", action="store_true", help="print one JSON document")
    return top


def parse(argv: list[str]) -> argparse.Namespace:
    parser = _parser()
    args, unknown = parser.parse_known_args(_spelt_out(argv))
    if unknown:
        hint = " A key of the problem is changed with --set KEY=VALUE." if unknown[0].startswith("--") else ""
        raise parser.refusal(f"unrecognized arguments: {' '.join(unknown)}", hint)
    return args


def _spelt_out(argv: list[str]) -> list[str]:
    """Return the words with the command first, and --history joined to its value, which may start with a minus."""
    words: list[str] = []
    for word in argv:
        if words and words[-1] == "--history":
            words[-1] += f"={word}"
        else:
            words.append(word)
    if len(words) > 1 and words[0] == "--json" and words[1] in COMMANDS:
        words = [words[1], words[0], *words[2:]]
    if "--version" in words:
        return ["--version"]
    if words and words[0].isalpha() and words[0] not in COMMANDS and not Path(words[0]).exists():
        raise ProblemError(
            f"vdp-mpi: {words[0]!r} is neither a command nor a file.\n{suggest(words[0], list(COMMANDS))}"
        )
    if not words:
        return ["--help"]
    return words if words[0] in (*COMMANDS, "-h", "--help") else ["solve", *words]


def options_of(args: argparse.Namespace, suffix: str = "") -> Options:
    given = {name: getattr(args, name) for name in KEYWORDS}
    given["out"] = args.out or Path("results", args.problem.stem + suffix)
    return Options.checked(**given)


def problem_of(args: argparse.Namespace, **changes: Any) -> Problem:
    return as_problem(args.problem, dict(args.set) | changes)
