"""A recipe says all about how a fit was made."""

import numpy as np
import pytest
import reference as ref
from reference import same

import torchstack as ts

COORDS, Y, X = ref.field(48)
OUTCOMES = ref.outcomes(Y)
OPTIONS = {
    "defaults": {"y": Y},
    "given": {"y": Y, "candidates": ref.small_grid(), "prior": ref.PRIOR, "method": "means", "local_sill": True},
    "structure": {"y": Y, "time": np.arange(48) % 4, "varying": [0], "solver": ts.Vecchia(neighbors=5), "folds": 3},
    "boxcox": OUTCOMES["boxcox"] | {"local_sill": False},
    "hurdle": OUTCOMES["hurdle"] | {"terms": [ts.Varying(0, variance=0.1)]},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_a_stored_fit_is_validated_as_fits_with_its_own_arguments_would_be(name, tmp_path):
    options, kept = OPTIONS[name], np.arange(48) % 3 > 0
    ts.fit(COORDS, X=X, **options).save(tmp_path / "stack")
    fitted = options | {name: options[name][kept] for name in ("y", "time") if name in options}
    when = {"time": options["time"][~kept]} if "time" in options else {}
    expected = ts.fit(COORDS[kept], X=X[kept], **fitted).predict(COORDS[~kept], X[~kept], **when)
    same(ts.load(tmp_path / "stack").validate(kept)[~kept], expected, 1e-6)
