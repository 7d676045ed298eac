import importlib
import subprocess
import sys

import pytest

TODAY = """
import copy, pickle, sys, tempfile, numpy as np, torchstack as ts
coords, y, X = ts.experiments.simulate("simulation2", 140).train
stack = ts.fit(coords, y, X, time=np.arange(len(y)) % 3)
head = ts.nn.StackHead(stack.candidates)
head.load_state_dict(head.state_dict())
with tempfile.TemporaryDirectory() as folder:
    stack.save(f"{folder}/stack")
    pickle.loads(pickle.dumps([ts.load(f"{folder}/stack"), head, ts.sklearn.StackRegressor()]))
ours = {name: module for name, module in sys.modules.items() if name.startswith("torchstack.")}
print([name for name, module in ours.items() if "legacy" in name or not hasattr(module, "__file__")])
"""


@pytest.mark.slow
def test_todays_data_loads_no_code_for_older_data():
    done = subprocess.run([sys.executable, "-c", TODAY], capture_output=True, text=True)
    assert done.stdout == "[]\n", done.stdout + done.stderr


@pytest.mark.parametrize("name", ["torchstack.modle", "torchstack.stack.nothing", "validation"])
def test_a_module_that_never_existed_is_still_not_found(name):
    with pytest.raises(ModuleNotFoundError, match=name):
        importlib.import_module(name)
