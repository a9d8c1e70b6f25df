"""The examples, written in Python, are the discrete problems of their files."""

import numpy as np
import pytest
from helpers import example_models, field_models
from helpers.jobs import ROOT

from vdp_mpi import Problem
from vdp_mpi.discrete import lower
from vdp_mpi.problem import branches

MODELS = vars(example_models) | vars(field_models)


def contents(problem):
    """Equal formulas are one object, so those are compared as they are. Numbers are compared by their bits."""
    discrete = lower(problem)
    rules, weights = discrete.rules, [array for pairs in discrete.by_pair for array in (pairs.data, pairs.offset)]
    arrays = [discrete.grid.times, discrete.x0, discrete.by_point, discrete.kind_of, discrete.levels, *weights]
    arrays += [rules.first, rules.level, rules.target]
    return discrete.terms, discrete.formulas, [np.asarray(array).tobytes() for array in arrays]


@pytest.mark.parametrize("file", sorted((ROOT / "vdp_mpi/examples").glob("*.json")), ids=lambda file: file.stem)
def test_a_saved_model_lowers_to_the_formulas_and_the_bits_that_its_file_does(file):
    MODELS[file.stem]().save("saved.json")
    ours, theirs = (branches(Problem.from_file(path)) for path in ("saved.json", file))
    assert len(ours) == len(theirs)
    assert contents(ours[-1]) == contents(theirs[-1])
