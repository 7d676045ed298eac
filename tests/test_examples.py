import os
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

EXAMPLES = Path(__file__).parents[1] / "examples"
Journal = runpy.run_path(str(EXAMPLES / "paper" / "study.py"))["Journal"]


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


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "meuse",
        "rainfall",
        "prevalence",
        "zinc",
        "houses",
        "satellite",
        "index",
        "districts",
        "cokriging",
        "children",
        "nests",
        "soil_classes",
    ],
)
def test_an_example_runs_with_no_arguments(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("sys.argv", [name])
    runpy.run_path(str(EXAMPLES / f"{name}.py"), run_name="__main__")
    assert (tmp_path / "output" / f"{name}.png").stat().st_size > 10_000


JOBS = {
    "contaminated_site": "site.html",
    "methods_section": "comparison.csv",
    "survey_index": "centre.csv",
    "disease_map": "risk.gpkg",
    "soil_map": "clay.tif",
}


@pytest.mark.slow
@pytest.mark.parametrize(("name", "result"), JOBS.items())
def test_a_whole_job_takes_ten_lines(name, result, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for script in ("simulate", name):
        runpy.run_path(str(path := EXAMPLES / "jobs" / f"{script}.py"))
    assert len([line for line in path.read_text().splitlines()[1:] if line]) <= 10
    assert (tmp_path / result).stat().st_size > 100


@pytest.mark.slow
def test_the_distributed_example_starts_its_own_ranks_and_they_agree():
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    command = [sys.executable, EXAMPLES / "distributed.py"]
    result = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert result.returncode == 0, result.stderr
    first, second = sorted(result.stdout.splitlines())
    assert first.startswith("rank 0 of 2: test CRPS") and first.replace("rank 0", "rank 1") == second
