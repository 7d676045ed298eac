"""What release 3 computed, saved and pickled must open and agree in every later release."""

import importlib
import json
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from release3 import program

import torchstack as ts

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results.json").read_text())
FILES = {path.stem.replace("-", " "): path for path in HERE.glob("*.safetensors")}
ITERATION_TOLERANCE = 0.01

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def agrees(part, tolerance=1e-8, but=None):
    results, expected = program.record(part), RESULTS[part.__name__]
    assert set(results) == set(expected)
    results.pop(but, None)
    for name, values in results.items():
        np.testing.assert_allclose(
            values, expected[name], rtol=tolerance, atol=tolerance, equal_nan=False, err_msg=name
        )


def means_and_stddevs(part):
    for name, values in program.record(part).items():
        yield name, *np.reshape([values, RESULTS[part.__name__][name]], (2, 2, -1))


def saved_again(stacks, folder):
    for name, stack in stacks.items():
        stack.save(folder / name)
        assert str(ts.load(folder / name)) == str(stack)
    return {name: ts.load(folder / name) for name in stacks}


@pytest.mark.parametrize("part", [program.conjugate, program.chunked])
def test_given_candidates_give_the_same_results(part):
    agrees(part())


def test_iterated_families_agree_to_the_iterations_tolerance():
    agrees(program.iterated(), ITERATION_TOLERANCE)


def test_simulated_results_agree_within_their_monte_carlo_error():
    for name, now, then in means_and_stddevs(program.simulated()):  # 0.1 is over four standard errors of a difference
        assert (abs(now - then) < 0.1 * then[1]).all(), name


def test_files_open_whole_and_can_be_saved_again(tmp_path):
    stacks = {name: ts.load(path) for name, path in FILES.items()}
    agrees(program.stored(stacks))
    agrees(program.stored(saved_again(stacks, tmp_path)))


def test_pickles_open_whole_and_can_be_saved_and_pickled_again(tmp_path):
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    for (module, name), function in objects["functions"].items():
        assert function is getattr(importlib.import_module(module), name)
    for copy in (objects, pickle.loads(pickle.dumps(objects))):
        agrees(program.use(copy), but="proposals")
        # Their added trend is fitted anew, and release 3 stopped far from its optimum.
        now, then = (np.ravel(x["proposals"])[-4:] for x in (program.record(program.use(copy)), RESULTS["use"]))
        assert (now > then).all(), (now, then)
        agrees(program.stored(copy["stacks"]))
    agrees(program.stored(saved_again(objects["stacks"], tmp_path)))


def test_a_state_dict_fills_a_head_for_counts():
    agrees(program.restore(torch.load(HERE / "state_dict.pt", weights_only=True)))
