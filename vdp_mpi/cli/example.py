"""The command `example`, which lists the built-in problems or prints one."""

import json
from argparse import Namespace
from importlib.resources import files

from ..errors import ProblemError
from ..parallel import Team
from ..problem.place import suggest
from .console import Console


def run(team: Team, args: Namespace, console: Console) -> int:
    folder = files("vdp_mpi").joinpath("examples")
    texts = {file.name[:-5]: file.read_text("utf-8") for file in folder.iterdir() if file.name.endswith(".json")}
    names = sorted(texts)
    if args.name is None:
        titles = {name: json.loads(texts[name])["name"] for name in names}
        lines = [f"{name:<14}{title}" for name, title in titles.items()]
        console.answer(
            {"examples": names, "titles": titles}, [*lines, "\nSave one with: vdp-mpi example NAME > NAME.json"]
        )
    elif (name := args.name.strip().lower().removesuffix(".json")) in texts:
        console.answer(json.loads(texts[name]), [texts[name].rstrip()])
    else:
        raise ProblemError(f"example: there is none called {args.name!r}.\n{suggest(name, names)}")
    return 0
