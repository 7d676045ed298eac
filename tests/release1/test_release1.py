"""What release 1 computed, saved and pickled must open and agree in every later release."""

import json
import pickle
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from reference import close
from release1 import program
from sklearn.base import clone

import torchstack as ts

HERE = Path(__file__).parent
RESULTS = json.loads((HERE / "results.json").read_text())


def agrees(part):
    results, expected = program.record(part), RESULTS[part.__name__]
    assert list(results) == list(expected)
    results.pop("semivariogram", None)  # release 1's curves were not comparable with its points; see test_plot.py
    for name, values in results.items():
        np.testing.assert_allclose(values, expected[name], rtol=1e-8, atol=1e-8, equal_nan=False, err_msg=name)


@pytest.mark.parametrize("part", [program.fits, program.steps, program.adapters])
def test_given_candidates_and_a_given_prior_give_the_same_results(part):
    agrees(part())


def test_a_state_dict_fills_the_same_candidates():
    agrees(program.restore(torch.load(HERE / "state_dict.pt", weights_only=True)))


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
def test_pickles_open_whole(tmp_path):
    objects = pickle.loads((HERE / "objects.pickle").read_bytes())
    agrees(program.use(objects))
    assert all(function is getattr(ts, name) for name, function in objects["functions"].items())
    for name in ("stack", "vecchia", "nuts"):
        objects[name].to("cpu").save(tmp_path / name)
        loaded = ts.load(tmp_path / name, candidates=program.candidates() if name == "vecchia" else None)
        assert str(loaded) == str(objects[name])
        objects[name] = pickle.loads(pickle.dumps(loaded))
    objects["regressor"] = clone(objects["regressor"]).fit(program.MATRIX, program.Y.numpy())
    agrees(program.use(objects))


@pytest.mark.slow
def test_pickles_open_in_a_process_that_has_not_imported_the_package():
    command = [sys.executable, "-c", "import pickle, sys; pickle.load(sys.stdin.buffer)"]
    result = subprocess.run(command, input=(HERE / "objects.pickle").read_bytes(), capture_output=True)
    assert result.returncode == 0, result.stderr


@pytest.mark.parametrize("name", ["exact", "vecchia", "mcmc"])
def test_version_1_files_still_predict_what_they_did(name):
    stack, expected = ts.load(HERE / f"version1-{name}.safetensors"), json.loads((HERE / "version1.json").read_text())
    prediction = stack.predict(expected["coords"], np.array(expected["X"]))
    now, then = np.array([prediction.mean.tolist(), prediction.stddev.tolist()]), np.array(expected[name])
    if name == "vecchia":  # its neighbourhoods may improve, within a quarter of a standard deviation
        assert (abs(now - then) < then[1] / 4).all()
    else:
        close(now, then)
    assert "soil[2]" in str(stack)
