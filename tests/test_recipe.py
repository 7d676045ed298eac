"""A recipe says all about how a fit was made."""

from dataclasses import dataclass

import numpy as np
import pytest
import reference as ref
from reference import close, same

import torchstack as ts
from torchstack import fitting
from torchstack.distributions import Log
from torchstack.families import FAMILIES
from torchstack.families.transformed import Transformed
from torchstack.models import Work

COORDS, Y, X = ref.field(48)
OUTCOMES = ref.outcomes(Y)
OPTIONS = {
    "defaults": {"y": Y},
    "given": {"y": Y, "candidates": ref.small_grid(), "prior": ref.PRIOR, "method": "means", "local_sill": True},
    "structure": {"y": Y, "time": np.arange(48) % 4, "varying": [0], "solver": ts.Vecchia(neighbors=5), "folds": 3},
    "boxcox": OUTCOMES["boxcox"] | {"local_sill": False},
    "hurdle": OUTCOMES["hurdle"] | {"terms": [ts.Varying(0, variance=0.1)]},
}


def test_defaults_are_resolved():
    proposed, given = (ts.fit(COORDS, Y, X, candidates=x).model.recipe for x in (None, ref.small_grid()))
    assert (proposed.proposes, proposed.local_sill, proposed.folds) == (True, True, "stations")
    assert (given.proposes, given.local_sill, given.folds) == (False, False, "loo")
    assert [recipe.solver.for_sites(501) for recipe in (proposed, given)] == [ts.Vecchia(), ts.Exact()]


@pytest.mark.parametrize("name", OPTIONS)
def test_a_saved_recipe_alone_makes_the_fit_again(name, tmp_path):
    stack = ts.fit(COORDS, X=X, **OPTIONS[name])
    stack.save(tmp_path / "stack")
    model = ts.load(tmp_path / "stack").model
    recipe, family = model.recipe, FAMILIES[model.recipe.family].for_data(model.data)
    given = () if recipe.proposes else model.scale.heaviest.candidates
    job = fitting.Job(recipe, family, family.start(model.data), given, next(model.singles()).problem.folds)
    same(fitting.plan(job)(Work()).held_out, stack.held_out, 1e-10)


def test_a_family_is_one_class_and_one_entry_in_a_list(monkeypatch, tmp_path):
    @dataclass(frozen=True)
    class Clipped(Transformed):
        """A lognormal that turns straight at twice the largest value."""

        name = "clipped"
        scale = "log y"

        @classmethod
        def of(cls, readings):
            return cls(Log(2 * readings.y.amax(0)))

    monkeypatch.setitem(FAMILIES, "clipped", Clipped)
    y = OUTCOMES["lognormal"]["y"]
    ts.fit(COORDS, y, X, family="clipped", candidates=ref.small_grid()).save(tmp_path / "stack")
    stack, logs = ts.load(tmp_path / "stack"), ts.fit(COORDS, np.log(y), X, candidates=ref.small_grid())
    close(stack.predict(COORDS, X).median, logs.predict(COORDS, X).median.exp(), 1e-6)
    assert "Family clipped" in str(stack)
    assert ts.nn.StackHead(ref.small_grid(), family="clipped").loss(COORDS, y, X).isfinite()
