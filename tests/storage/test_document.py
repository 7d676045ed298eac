"""Every kind of fit comes back whole from its file and from its pickle, and the manual names every key."""

import io
import json
import pickle
import pickletools
import re
import warnings
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import gpytorch
import numpy as np
import pytest
import reference as ref
import safetensors
import torch
from example_terms import Cycle
from reference import close, same

import torchstack as ts

COORDS, Y, X = ref.field(30)
TABLE, TIME = np.c_[X, COORDS[:, 0] ** 2, np.arange(30) % 4], np.arange(30) % 7
OUTCOMES, GRID = ref.outcomes(Y), ts.grid(decay=3, nu=[0.5, 1.5], noise_ratio=0.2)
SHORT_CHAIN = {"num_samples": 4, "warmup_steps": 0, "num_chains": 1}
FITS = {
    "local sill": lambda: ts.fit(COORDS, Y * np.exp(5 * COORDS[:, 0]), TABLE, folds=3, prior=ts.Prior(shape=2)),
    "trends": lambda: ts.fit(
        COORDS, Y, TABLE, time=TIME, trend="flexible", terms=[ts.Random(2), ts.Smooth(1), ts.Season(3.3)]
    ),
    "terms": lambda: ts.fit(
        COORDS, Y, TABLE, time=TIME, terms=[Cycle(2.5), ts.Varying(0)], solver=ts.Vecchia(neighbors=9)
    ),
    "hurdle": lambda: ts.fit(COORDS, X=TABLE, exposure=1 + TIME, **OUTCOMES["hurdle"]),
    "censored powers": lambda: ts.fit(COORDS, X=TABLE, candidates=GRID, **OUTCOMES["censored boxcox"]),
    "logit": lambda: ts.fit(COORDS, X=TABLE, candidates=GRID, **OUTCOMES["logit"]),
    "gaps": lambda: ts.fit(COORDS, np.c_[Y, np.where(TIME % 3, -Y, np.nan)], TABLE, gaps=True),
    "nuts": lambda: ts.mcmc.fit(COORDS, X=TABLE, **OUTCOMES["negbin"], **SHORT_CHAIN),
}


@cache
def fitted(name):
    with warnings.catch_warnings(action="ignore"):
        return FITS[name]()


def assert_alike(found, expected):
    where = {"coords": COORDS[:5] + 0.01, "X": TABLE[:5], "time": 2.5 if expected.data.schema.clock else None}
    where |= ref.unit_size(expected)
    assert type(found) is type(expected) and str(found) == str(expected)
    same(found.predict(**where), expected.predict(**where), 1e-10)
    same(found.held_out, expected.held_out, 1e-10)
    close(*(stack.sample(3, **where, seed=0).outcome for stack in (found, expected)), 1e-8)


@pytest.mark.parametrize("name", FITS)
def test_a_file_and_a_pickle_give_the_fit_back(name, tmp_path):
    stack = fitted(name)
    for own in (stack, *getattr(stack, "parts", {}).values()):
        own.save(tmp_path / "stack")
        assert_alike(ts.load(tmp_path / "stack"), own)
        assert_alike(pickle.loads(pickle.dumps(own)), own)


@pytest.mark.parametrize("name", ["local sill", "trends", "hurdle", "gaps"])
def test_a_pickle_names_no_class_of_ours_but_the_stack(name):
    texts = [text for _, text, _ in pickletools.genops(pickle.dumps(fitted(name))) if isinstance(text, str)]
    assert [text for text in texts if text.startswith("torchstack")] == [ts.Stack.__module__]


def keys_in(node):
    if isinstance(node, dict):
        own = [key for key in node if key not in ("states", "attributes", "draws", "r_hat", "effective_sample_size")]
        return {*node, *(key for name in own for key in keys_in(node[name]))}
    return {key for child in node for key in keys_in(child)} if isinstance(node, list) else set()


@pytest.mark.parametrize("name", FITS)
def test_the_manual_names_every_key_of_a_file(name, tmp_path):
    fitted(name).save(tmp_path / "stack")
    with safetensors.safe_open(tmp_path / "stack", "pt") as file:
        keys = keys_in(json.loads(file.metadata()["description"]))
    page = (Path(__file__).parents[2] / "docs" / "file-format.md").read_text()
    assert keys - set(re.findall(r'[`"]([\w$]+)[`"]', page)) == set()


@dataclass(frozen=True)
class Weighted(ts.terms.Factor):
    """No file can hold its attribute."""

    weight: torch.Tensor
    column = 0

    def formula(self, first, second):
        return self.weight * (first * second)[..., 0]


class Slope(ts.terms.Term):
    name = "slope"

    def factors(self):
        return [Weighted(torch.tensor(0.5))]


class Named(ts.ConjugateGP):
    def __repr__(self):
        return "my own"


def constrained():
    kernel = ts.Matern(1.5, decay=3)
    kernel.register_constraint("raw_decay", gpytorch.constraints.Interval(-9, 9, transform=None))
    return kernel


OWN = {
    "a kernel": lambda: {"candidates": [ts.ConjugateGP(gpytorch.kernels.RBFKernel(), 0.2), *GRID], "varying": [0]},
    "a constraint on our kernel": lambda: {"candidates": [ts.ConjugateGP(constrained(), 0.2)]},
    "a subclass": lambda: {"candidates": [Named(ts.Matern(0.5, decay=3), 0.2)]},
    "a factor": lambda: {"terms": [Slope()]},
}


@pytest.mark.parametrize("name", OWN)
def test_a_pickle_carries_what_is_the_users_own(name):
    stack = ts.fit(COORDS, Y, TABLE, **OWN[name]())
    copy = pickle.loads(pickle.dumps(stack))
    assert_alike(copy, stack)
    assert list(map(type, copy.candidates.modules())) == list(map(type, stack.candidates.modules()))
    same(copy.validate(2), stack.validate(2))


@pytest.mark.host
def test_torch_load_moves_a_pickled_stack():
    file = io.BytesIO()
    torch.save(fitted("logit").to("cpu"), file)
    file.seek(0)
    assert torch.load(file, map_location="meta", weights_only=False).weights.is_meta


def test_columns_may_have_the_names_that_a_file_uses(tmp_path):
    import pandas as pd

    frame = pd.DataFrame({"$tensor": list("ab") * 15, "type": X[:, 0], "$carried": list("uvw") * 10})
    stack = ts.fit(COORDS, Y, frame, terms=[ts.Random("$carried")], candidates=GRID)
    stack.save(tmp_path / "stack")
    same(ts.load(tmp_path / "stack").predict(COORDS, frame), stack.predict(COORDS, frame), 1e-10)
