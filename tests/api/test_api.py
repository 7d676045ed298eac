import inspect
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torchstack as ts

MODULES = [
    ts,
    ts.botorch,
    ts.experiments,
    ts.geo,
    ts.lightning,
    ts.mcmc,
    ts.metrics,
    ts.nn,
    ts.plot,
    ts.raster,
    ts.sklearn,
    ts.terms,
]
# Plain names that other layers use, but that the manual does not offer.
INTERNAL = {
    "bind",
    "check_memory",
    "keeping_axes",
    "mean_and_stddev",
    "model",
    "data",
    "is_default",
    "blocks",
    "groups",
    "label",
}
INTERNAL |= {"suits", "summand", "saved_name", "is_users", "bound", "priors", "evaluate", "kernel"}
INTERNAL |= {"neighbor_scale", "loadings", "get_extra_state", "set_extra_state"}
INTERNAL |= {"register_positive", "register_own_prior", "positive", "set_log"}
TO_SUBCLASS = ts.terms.Term, ts.terms.Factor  # users write their methods, and only construct our own subclasses
PUBLIC = {f"{module.__name__}.{name}": getattr(module, name) for module in MODULES for name in module.__all__}


def bare(function):
    signature = inspect.signature(function)
    parameters = [parameter.replace(annotation=parameter.empty) for parameter in signature.parameters.values()]
    return signature.replace(parameters=parameters, return_annotation=signature.empty)


def offered(name):
    return name[0] != "_" and name not in INTERNAL


def members(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("torchstack")]
    found = {name: member for base in reversed(ours) for name, member in vars(base).items() if offered(name)}
    return {
        name: member
        for name, member in sorted(found.items())
        if inspect.isfunction(member) or isinstance(member, property)
    }


def surface():
    for name, value in PUBLIC.items():
        if not callable(value):
            yield name
            continue
        constructor = value.__init__ if inspect.isclass(value) and inspect.isfunction(value.__init__) else value
        made_by_fitting = value in (ts.Stack, ts.MCMCFit)
        yield name if made_by_fitting else f"{name}{bare(constructor)}".replace("(self, ", "(").replace("(self)", "()")
        is_ready_made = inspect.isclass(value) and issubclass(value, TO_SUBCLASS) and value not in TO_SUBCLASS
        for attribute, member in members(value).items() if inspect.isclass(value) and not is_ready_made else ():
            yield f"{name}.{attribute}{'' if isinstance(member, property) else bare(member)}"


def test_the_public_signatures_are_the_released_ones():
    """A change may add lines to the file, or optional keywords to a line. Anything else breaks users' programs."""
    assert list(surface()) == (Path(__file__).parents[1] / "data" / "api.txt").read_text().splitlines()


@pytest.mark.parametrize("name", [name for name, value in PUBLIC.items() if callable(value)])
def test_every_public_name_has_an_example_and_is_in_the_manual(name):
    assert ">>>" in PUBLIC[name].__doc__
    assert f"`{name.rsplit('.', 1)[1]}" in (Path(__file__).parents[2] / "docs" / "api.md").read_text()


def test_the_sites_reference_has_every_module_and_every_top_level_name():
    pages = "".join(path.read_text() for path in (Path(__file__).parents[2] / "docs" / "api").iterdir())
    listed = re.findall(r"^\.\. auto\w+:: ([\w.]+)", pages, re.MULTILINE)
    assert sorted(listed) == sorted([*ts.__all__, *(module.__name__ for module in MODULES[1:])])


@pytest.mark.slow
def test_importing_loads_nothing_optional_and_a_missing_extra_is_named():
    program = """
import sys, pytest
import torchstack as ts
assert "pyro" not in sys.modules and "fit" in dir(ts)
stack = ts.fit([0, 1, 2, 3], [1, 2, 4, 3])
assert not {"matplotlib", "xarray", "pandas", "polars", "sklearn", "geopandas", "pyproj"} & set(sys.modules)
for extra, package in {"geo": "geopandas", "plot": "matplotlib", "raster": "xarray", "sklearn": "sklearn.base"}.items():
    sys.modules[package] = None
    with pytest.raises(ImportError, match=f"the '{extra}' extra"):
        getattr(ts, extra)
with pytest.raises(ImportError, match="Stack.report needs matplotlib, from the 'plot' extra"):
    stack.report("fit.html")
sys.modules["pandas"] = None
with pytest.raises(ImportError, match="the 'tables' extra"):
    stack.tables()
"""
    result = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
