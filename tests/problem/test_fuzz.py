"""Only ProblemError may come out of anything that we parse. FUZZ_SECONDS turns the short seeded run into a long one."""

import json
import os
import random
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import pytest
from helpers.jobs import OSCILLATOR, ROOT, run, write
from helpers.random_exports import random_export
from helpers.random_features import random_features
from helpers.random_problems import TABLES
from helpers.seeds import seeds

from vdp_mpi import Problem, ProblemError, solve
from vdp_mpi import formula as fm
from vdp_mpi.discrete import lower
from vdp_mpi.kernels import BACKENDS, Layout, NodeBlock
from vdp_mpi.problem.forms import FORMS
from vdp_mpi.problem.keys import ALL_KEYS
from vdp_mpi.problem.schemes import SCHEMES

pytestmark = pytest.mark.filterwarnings("error")
LEAVES = [
    "x",
    "x",
    "u",
    "t",
    "s",
    "(t-s)",
    "h",
    "0",
    "1",
    "2",
    "0.5",
    "-3",
    "1e308",
    "1e-320",
    "prev(u)",
    "delayed(x, h)",
]
SCRAPS = [*"(),;\t\n\"'{}[]:\\/*#^.-+eE0 \0\xff²−“”", "1e999", "//", "/*", "NaN", "null", "\ud800", "sep=", "1,000"]
VALUES = [
    None,
    True,
    -1,
    0,
    1e308,
    1e-320,
    10**30,
    2.5,
    "",
    "auto",
    "x",
    "1/0",
    "t",
    [],
    {},
    [[]],
    [1, 1],
    [1e308, -1e308],
]


def rounds(count):
    deadline, seed = time.monotonic() + float(os.environ.get("FUZZ_SECONDS", 0)), seeds(0, 1).start
    while seed in seeds(0, count) or time.monotonic() < deadline:
        yield random.Random(seed)
        seed += 1
    print(f"{seed} rounds")


def spoil(text, rng):
    for _ in range(rng.randrange(4)):
        at = rng.randrange(len(text) + 1)
        text = text[:at] + rng.choice([*SCRAPS, "", "", text[at // 2 : at]]) + text[at + rng.choice([0, 0, 1, 5]) :]
    return text


def formula(rng, depth=4):
    if not depth or rng.random() < 0.2:
        return rng.choice(LEAVES)
    if rng.random() < 0.6:
        op = rng.choice([*"++--**/^<>", "<=", "==", "!=", "and", "or"])
        return f"({formula(rng, depth - 1)} {op} {formula(rng, depth - 1)})"
    name = rng.choice([*fm.FUNCTIONS, *TABLES, *FORMS, *["delayed"] * 3])
    count = len(fm.FUNCTIONS[name].slopes) if name in fm.FUNCTIONS else 1
    count = rng.choice(FORMS[name].counts) if name in FORMS else count
    return f"{name}({', '.join(formula(rng, depth - 1) for _ in range(count))})"


def test_formulas():
    refused = 0
    for rng in rounds(200):
        text = formula(rng) if rng.random() < 0.6 else spoil(formula(rng), rng)
        state = rng.choice(
            [
                {"next": text},
                {"integrand": text},
                {"derivative": text},
                {"kernel": text.replace("x", "s"), "integrand": "u"},
            ]
        )
        change = {"states": {"x": {"initial": 0.3} | state}}
        event = {"events": [{"at": [0, 2], "jump": {"x": text}}], "substeps": 2}
        others = [{"running_cost": text}, {"constraints": [text]}, {"terminal_cost": text}, event, change | event]
        change = rng.choice([change, change, *others])
        problem = OSCILLATOR | {"steps": 3, "scheme": rng.choice(list(SCHEMES)), "tables": TABLES} | change
        try:
            layout = Layout(lower(Problem.from_dict(problem)))
        except ProblemError:
            refused += 1
            continue
        for backend in list(BACKENDS.values())[rng.random() > 0.1 :]:
            kernel = backend(layout, backend.prepare(layout), np.zeros(1, np.int32))
            root = NodeBlock.at(kernel)
            if not kernel.to_go(0, root.nodes, root.modes, root.live())[0][0] > -np.inf:
                with pytest.raises(ProblemError, match="more than a double"):
                    solve(problem)
                break
        else:
            if rng.random() < 0.03:
                solve(problem, backend="numpy", method=rng.choice(["full", "search"]), time_limit=2)
    assert refused


def mutate(data, rng):
    while True:
        key = rng.choice(list(data)) if isinstance(data, dict) else rng.randrange(len(data))
        if isinstance(data[key], dict | list) and data[key] and rng.random() < 0.8:
            data = data[key]
        else:
            key = rng.choice(ALL_KEYS) if isinstance(data, dict) and rng.random() < 0.3 else key
            data[key] = json.loads(json.dumps(rng.choice(VALUES)))
            return


def test_problem_files():
    examples, read = [path.read_text() for path in sorted((ROOT / "vdp_mpi/examples").iterdir())], 0
    for rng in rounds(300):
        data = json.loads(rng.choice([rng.choice(examples), json.dumps(random_features(rng.randrange(10**9)))]))
        for _ in range(rng.randrange(3)):
            mutate(data, rng)
        text = json.dumps(data) if rng.random() < 0.5 else spoil(json.dumps(data), rng)
        Path("p.json").write_bytes(text.encode(rng.choice(["utf-8", "utf-8", "utf-16", "cp1252"]), "replace"))
        with suppress(ProblemError):
            Layout(lower(Problem.from_file("p.json")))
            read += 1
    assert read > 30


def test_tables():
    samples, read = ["t,p\n0,1.5\n1,-2\n2,3\n", 'Title\n\n"t";"p"\r\n0,5;1.000,5\r\n1;2e3\r\n', "0\t1\n1\t2"], 0
    dated = ["t,p\n2024-10-27 01:00,1\n2024-10-27 02:00,2\n2024-10-27 02:00,3\n", "p;t\n1;23:00\n2;1:00 AM"]
    dated += ["t,clock,p\n13/01/24,0:00,1\n14/01/24,0:00,2", "t,p\n2024-01-01T01:00+01:00,1\n2024-01-01T01:00Z,2"]
    for rng in rounds(1000):
        sample = rng.choice(samples + dated)
        data = spoil(sample, rng).encode(rng.choice(["utf-8", "utf-16", "cp1252"]), "replace")
        Path("data.csv").write_bytes(data[: rng.choice([None, None, None, -1])])
        entry = {"file": "data.csv"} | rng.choice([{}, {"column": "p"}, {"decimal": ","}, {"argument": "t"}])
        entry |= {"unit": "hours"} if sample in dated else {}
        with suppress(ProblemError):
            table = Problem.from_file(write(OSCILLATOR | {"tables": {"p": entry}})).to_dict()["tables"]["p"]
            assert np.isfinite(table["values"]).all() and table["at"] == sorted(set(table["at"]))
            read += 1
    assert read > 100


def test_exports():
    """A spoilt export is refused, or gives a table that can be used, on any clock."""
    read = 0
    for rng in rounds(400):
        text, entry, _ = random_export(rng)
        Path("data.csv").write_bytes(spoil(spoil(text, rng), rng).encode(errors="replace"))
        entry |= rng.choice([{}, {}, {"column": rng.randrange(5)}, {"argument": rng.randrange(5)}, {"rows": {1: 0}}])
        start = rng.choice([0, 12, "12:00", "2025-01-14", spoil("2025-01-14T08:00+01:00", rng)])
        problem = OSCILLATOR | {"start": start, "unit": "hours", "tables": {"p": entry}, "terminal_cost": "p(x)"}
        with suppress(ProblemError):
            document = Problem.from_dict(problem).to_dict()
            table = document["tables"]["p"]
            assert np.isfinite(table["values"]).all() and table["at"] == sorted(set(table["at"]))
            assert Problem.from_dict(document).to_dict() == document
            read += 1
    assert read > 40


@pytest.mark.usefixtures("in_process", "one_replay_grid")
def test_files_of_what_has_happened():
    """A spoilt file is refused with exit status 2, or gives a plan."""
    samples = [
        "t,u,x\n0,0.7,\n1,1,0.4\n2,,0.3\n",
        "Log\n\ntime;x;U\n2025-01-14T08:00Z;0,5;1\n2025-01-14T09:00:20Z;-;0,25\n",
        "# t u\n0 1\n2 -1\n",
        "date,clock,u\n14/01/2025,08:00,1\n14/01/2025,09:00,0\n",
    ]
    write(OSCILLATOR | {"horizon": 3, "steps": 3, "start": "2025-01-14T08:00Z", "unit": "hours"})
    codes = []
    for k, rng in enumerate(rounds(60)):
        Path("log.csv").write_bytes(spoil(rng.choice(samples), rng).encode(errors="replace"))
        codes.append(
            run("replan", "p.json", "--history", "log.csv", "--fixed-end", "--backend", "numpy", "--out", k)[0]
        )
    assert set(codes) == {0, 2}
