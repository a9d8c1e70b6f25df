"""schema.json, from the table in keys.py. Run this module to write it."""

import json
from pathlib import Path

from .keys import PROBLEM

PATH = Path(__file__).parents[1] / "schema.json"


def schema_text() -> str:
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "vdp-mpi problem"}
    return json.dumps(head | PROBLEM.schema(), indent=1) + "\n"


if __name__ == "__main__":
    PATH.write_text(schema_text(), encoding="utf-8")
