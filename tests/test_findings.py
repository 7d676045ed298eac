import ast
import string
from pathlib import Path

import numpy as np

from torchstack.findings import WORDS, Finding

SOURCES = [path.read_text() for path in (Path(__file__).parents[1] / "torchstack").rglob("*.py")]
CALLS = [node for text in SOURCES for node in ast.walk(ast.parse(text)) if isinstance(node, ast.Call)]


def test_each_finding_is_given_the_facts_that_its_words_use():
    made = [call for call in CALLS if ast.unparse(call.func) == "Finding" and isinstance(call.args[0], ast.Constant)]
    assert len(made) > 50
    for call in made:
        used = {name.partition("[")[0] for _, name, _, _ in string.Formatter().parse(WORDS[call.args[0].value]) if name}
        given = {keyword.arg for keyword in call.keywords}
        assert given - {None} <= used and (None in given or given == used), call.args[0].value


def test_no_words_go_unused():
    assert [kind for kind in WORDS if sum(text.count(f'"{kind}"') for text in SOURCES) < 2] == []


def test_only_one_place_issues_a_warning():
    assert [ast.unparse(call.func) for call in CALLS].count("warnings.warn") == 1


def test_a_users_braces_stay_text():
    inner = Finding("no-data code", where="X column '{x}'", code=-9999.0, rows=np.arange(7))
    assert str(Finding("of outcome", name="{0}", finding=inner)).startswith(
        "for '{0}', X column '{x}' holds -9999 (rows 0, 1, 2, 3, 4, …), a no-data"
    )
