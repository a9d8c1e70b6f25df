"""`report`."""

from argparse import Namespace

from ..parallel import Team
from ..report.page import page
from ..run.record import load_record
from ..store import replace_file
from .console import Console, near


def run(team: Team, args: Namespace, console: Console) -> int:
    result = load_record(args.run, {})
    if result._archive:
        result._archive.verify()
    folder = args.run if args.run.is_dir() else args.run.parent
    text, found = page(result, folder.resolve().name)
    replace_file(folder / "report.html", text.encode(errors="replace"), durable=False)
    document = {"path": folder / "report.html"}
    if found:
        document |= {
            "costate": dict(zip((result.polished or result).states, found.costate)),
            "hamiltonian": found.hamiltonian,
            "excess": found.excess,
        }
    console.answer(document, [f"Wrote {near(folder / 'report.html')}"])
    return 0
