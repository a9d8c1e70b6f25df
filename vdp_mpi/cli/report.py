"""The command `report`, which writes report.html in a run folder."""

from argparse import Namespace

from ..parallel import Team
from ..report.page import write_page
from ..run.record import load_record
from .console import Console, near


def run(team: Team, args: Namespace, console: Console) -> int:
    result = load_record(args.run, {})
    folder = args.run if args.run.is_dir() else args.run.parent
    found = write_page(result, folder / "report.html")
    document = {"path": folder / "report.html"}
    if found:
        document |= {
            "costate": {state.name: psi for state, psi in zip(result._problem().states, found.costate)},
            "hamiltonian": found.hamiltonian,
            "excess": found.excess,
        }
    console.answer(document, [f"Wrote {near(folder / 'report.html')}"])
    return 0
