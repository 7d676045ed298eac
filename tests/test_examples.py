import runpy
from pathlib import Path

import pytest

Journal = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "paper" / "study.py"))["Journal"]


def test_an_interrupted_study_keeps_its_finished_results(tmp_path):
    def interrupt():
        raise KeyboardInterrupt

    path = tmp_path / "study.jsonl"
    journal = Journal(path)
    journal.run(("a", 1), lambda: {"score": 0.5})
    with pytest.raises(KeyboardInterrupt):
        journal.run(("a", 2), interrupt)
    with path.open("a") as file:
        file.write('[["a", 2], {"sco')  # a line that a crash cut short

    resumed = Journal(path)
    assert resumed.run(("a", 1), interrupt) == {"score": 0.5}
    resumed.run(("a", 2), lambda: {"score": 0.25})
    assert Journal(path).results == {("a", 1): {"score": 0.5}, ("a", 2): {"score": 0.25}}


@pytest.mark.parametrize("name", ["meuse", "rainfall", "prevalence", "zinc"])
def test_an_example_runs_with_no_arguments(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(Path(__file__).parents[1] / "examples" / f"{name}.py"))
    assert (tmp_path / "output" / f"{name}.png").stat().st_size > 10_000
