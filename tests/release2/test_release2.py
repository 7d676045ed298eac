"""What release 2 computed, saved and pickled must open and agree in every later release.

Its lognormal and Box-Cox were wrong beyond the data. For those, the results are the ones that release 3 gave.
"""

import importlib
import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from release2 import program

import torchstack as ts

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results.json").read_text())
STORED = list(dict.fromkeys(name.partition(":")[0] for name in RESULTS["stored"]))
ITERATION_TOLERANCE = 0.01

pytestmark = pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")


def agrees(part, tolerance=1e-8):
    results, expected = program.record(part), RESULTS[part.__name__]
    assert list(results) == list(expected)
    for name, values in results.items():
        if "draws" in name and not torch.__version__.startswith("2.13"):
            continue  # torch does not promise the same random numbers from one release to the next
        np.testing.assert_allclose(
            values, expected[name], rtol=tolerance, atol=tolerance, equal_nan=False, err_msg=name
        )


def load(path, name):
    return ts.load(path, candidates=program.own_candidates() if name == "own kernel" else None)


@pytest.mark.parametrize("part", [program.transforms, program.structure, program.maps, program.network])
def test_given_candidates_give_the_same_results(part):
    agrees(part())


def test_iterated_families_agree_to_the_iterations_tolerance():
    agrees(program.iterated(), ITERATION_TOLERANCE)


def test_files_open_whole_and_can_be_saved_again(tmp_path):
    stacks = {name: load(HERE / f"{name.replace(' ', '-')}.safetensors", name) for name in STORED}
    agrees(program.stored(stacks))
    for name, stack in stacks.items():
        stack.save(tmp_path / name)
        stacks[name] = load(tmp_path / name, name)
        assert str(stacks[name]) == str(stack)
    agrees(program.stored(stacks))


def test_pickles_open_whole_and_can_be_saved_and_pickled_again(tmp_path):
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    for (module, name), function in objects["functions"].items():
        assert function is getattr(importlib.import_module(module), name)
    for copy in (objects, pickle.loads(pickle.dumps(objects))):
        agrees(program.use(copy))
        agrees(program.stored(copy["stacks"]))
    for name, stack in objects["stacks"].items():
        assert isinstance(stack, ts.MCMCFit if name == "nuts" else ts.Stack)
        stack.to("cpu").save(tmp_path / name)
        objects["stacks"][name] = load(tmp_path / name, name)
        assert str(objects["stacks"][name]) == str(stack)
    agrees(program.stored(objects["stacks"]))


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_not_imported_the_package():
    command = [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)"]
    result = subprocess.run(command, input=(HERE / "objects.pickle").read_bytes(), capture_output=True)
    assert result.returncode == 0, result.stderr


def test_state_dicts_fill_a_head_and_a_proposal():
    agrees(program.restore(torch.load(HERE / "state_dict.pt", weights_only=True)))
