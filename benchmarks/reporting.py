"""The numbers that people report: a survey's index, simulated maps and co-kriging."""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from common import in_new_process, main, medians, report, timed
from fields import lattice, spot_heights

import torchstack as ts
from torchstack.solvers import Drawing


def _cod(folder: str, device: str) -> tuple[float, float]:
    tows, grid = (pd.read_csv(Path(folder) / f"pcod_survey{name}.csv") for name in ("", "_grid"))
    options = {"family": "hurdle", "time": tows.year, "terms": [ts.Smooth("depth")], "device": device}
    stack = ts.fit(tows[["x", "y"]], tows.density, tows[["depth"]], **options)
    cells = grid.merge(tows[["year"]].drop_duplicates(), how="cross")
    mapping = timed(lambda: stack.predict(cells, cells, time=cells.year, target="response").stddev)[1]
    return mapping, timed(lambda: stack.totals(cells, cells, weights=4, by=cells.year, time=cells.year, num_draws=500))[
        1
    ]


def cod(arguments: argparse.Namespace) -> None:
    if not arguments.surveys:
        return print("  skipped: needs --surveys")
    (mapping, index), _, peak = in_new_process(_cod, arguments.surveys, arguments.device)
    report(f"the index, {index:.0f} s, over the map, {mapping:.0f} s", index / mapping, high=4)
    report("GiB", peak, high=2)


def _draws(n: int, device: str) -> tuple[dict[str, float], float]:
    coords, y = spot_heights(n)[:2]
    stack, cells, more = ts.fit(coords, y, device=device), lattice(coords, 400), lattice(coords, 1265)
    seconds = medians(
        {"map": lambda: stack.predict(cells).stddev, "draws": lambda: stack.sample(100, cells, seed=0)}, 3
    )
    return seconds, timed(lambda: stack.sample(100, more, seed=0))[1]


def draws(arguments: argparse.Namespace) -> None:
    """100 draws of 160,000 cells, and of 1.6 million."""
    for n in (300, 30_000):
        (seconds, larger), _, peak = in_new_process(_draws, n, arguments.device)
        report(
            f"{n:,} sites: {seconds['draws']:.1f} s over the map's {seconds['map']:.1f} s",
            seconds["draws"] / seconds["map"],
            high=5,
        )
        report(f"ten times the cells, in {peak:.1f} GiB of which the result is 3.6", larger / seconds["draws"], high=12)


class _UnitVectors(Drawing):
    """A draw is linear in its normals, so these give its covariance without sampling error."""

    used = 0

    def normal(self, like: torch.Tensor, *shape: int) -> torch.Tensor:
        rows = int(np.prod(shape[:-1]))
        self.used += rows
        return torch.eye(rows, shape[-1], dtype=like.dtype).roll(self.used - rows, 1).view(shape)


def approximation(arguments: argparse.Namespace) -> None:
    """The draws' standard deviations over the exact ones, for sums over squares of a 70 × 70 map."""
    rng, cells = np.random.default_rng(0), torch.tensor(lattice(np.eye(2), 70))
    ratios: dict[tuple[str, int], list[torch.Tensor]] = {}
    for nu, decay, n, noise in ((0.5, 3, 300, 0.05), (0.5, 30, 100, 1), (1.5, 20, 300, 0.1), (2.5, 20, 100, 0.01)):
        model, coords = ts.ConjugateGP(ts.Matern(nu, decay=decay), noise), rng.random((n, 2))
        krigers = {}
        for solver in (ts.Exact(), ts.Vecchia()):
            ((_, krigers[type(solver).__name__]),) = (
                model.condition(coords, rng.normal(size=n), solver=solver).model.members[""].predictor().krigers()
            )
        (exact,) = krigers["Exact"].covariances(0, cells, [len(cells)])
        for name, kriger in krigers.items():
            errors = kriger.draw(0, cells, len(cells) + 8 * n, _UnitVectors(torch.Generator(), exact_targets=0))[1]
            for side in (1, 5, 35):
                labels = (cells * 69).round() // side @ cells.new_tensor([1, 70])
                sums = (labels == labels.unique()[:, None]).to(cells)
                ratios.setdefault((name, side), []).append(
                    (sums @ errors.mT).norm(dim=1) / (sums @ exact * sums).sum(1).sqrt()
                )
    for (name, side), found in ratios.items():
        error = (torch.cat(found) - 1).abs()
        report(f"{name}, {side} × {side} cells: at worst {error.max():.1%} off; the median", error.median().item())


def cokriging(arguments: argparse.Namespace) -> None:
    """Cobalt is kept in fold 0 alone."""
    if not arguments.surveys:
        return print("  skipped: needs --surveys")
    moss = pd.read_csv(Path(arguments.surveys) / "kola_metals.csv")
    sites, kept = moss[["x", "y"]], moss.fold == 0
    metals, alone = moss[["Co", "Ni", "Cu"]].assign(Co=moss.Co.where(kept)), ts.fit(sites[kept], moss.Co[kept])
    for solver in (ts.Exact(), ts.Vecchia()):
        stack, seconds = timed(
            lambda solver=solver: ts.fit(sites, metals, gaps=True, solver=solver, device=arguments.device)
        )
        scores = ts.metrics.scores(stack.predict(sites[~kept])[:, 0], moss.Co[~kept])
        report(f"{solver}, {seconds:.1f} s, {scores['coverage']:.1%} covered: RMSE", scores["rmse"], high=0.28)
    errors = []
    for out in (moss.fold == fold for fold in range(1, 5)):
        together = ts.fit(sites[~out], metals[~out], gaps=True, device=arguments.device).predict(sites[out])[:, 0]
        errors.append([ts.metrics.rmse(x, moss.Co[out]).item() ** 2 for x in (together, alone.predict(sites[out]))])
    ours, theirs = np.sqrt(np.mean(errors, 0))
    report(f"where nothing was measured: {ours:.3f} over cobalt alone's {theirs:.3f}", ours / theirs, high=1)


if __name__ == "__main__":
    parts = [cod, draws, approximation, cokriging]
    families = {"nargs": "+", "default": ["gaussian", "poisson", "binomial", "hurdle"], "help": "for coverage"}
    main(
        __doc__,
        parts,
        families=families,
        surveys={"help": "folder of pcod_survey.csv, pcod_survey_grid.csv and kola_metals.csv"},
    )
