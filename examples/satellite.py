"""Fill the cloud gaps of a satellite image, as in the paper's application, beside non-spatial learners.

The data is AllSatelliteTemps.RData, from github.com/finnlindgren/heatoncomparison (Heaton et al., 2019).
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import rdata
import torch
from numpy.typing import ArrayLike
from sklearn.ensemble import HistGradientBoostingRegressor, RandomForestRegressor
from sklearn.linear_model import BayesianRidge
from sklearn.neural_network import MLPRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from torch.distributions import Distribution, Normal

import torchstack as ts
from torchstack import metrics

LEARNERS = {
    "random forest": RandomForestRegressor(min_samples_leaf=5, n_jobs=-1, random_state=0),
    "gradient boosting": HistGradientBoostingRegressor(max_iter=300, random_state=0),
    "neural network": make_pipeline(
        StandardScaler(), MLPRegressor(hidden_layer_sizes=(64, 64), early_stopping=True, random_state=0)
    ),
}

Results = dict[str, tuple[Distribution, float]]


def normal(mean: np.ndarray, deviation: ArrayLike) -> Normal:
    return Normal(torch.tensor(mean), torch.tensor(np.asarray(deviation)))


def stacks(sites: pd.DataFrame, y: pd.Series, targets: pd.DataFrame, folds: torch.Tensor) -> Results:
    results = {}
    for method in ("densities", "means"):
        start = time.perf_counter()
        prediction = ts.fit(sites, y, sites, folds=folds, method=method).predict(targets, targets)
        results[f"stacked {method}"] = prediction, time.perf_counter() - start
    return results


def learners(sites: pd.DataFrame, y: pd.Series, targets: pd.DataFrame, folds: torch.Tensor) -> Results:
    """These learners give points only. Their errors on three of the stack's folds give them a normal interval."""
    start = time.perf_counter()
    regression = normal(*BayesianRidge().fit(sites, y).predict(targets, return_std=True))
    results = {"Bayesian linear regression": (regression, time.perf_counter() - start)}
    out, centred, held_out, means = folds.numpy() < 3, (y - y.mean()).to_numpy(), [], []
    for name, learner in LEARNERS.items():
        start = time.perf_counter()
        held_out.append(learner.fit(sites[~out], centred[~out]).predict(sites[out]))
        means.append(learner.fit(sites, centred).predict(targets))
        error = metrics.rmse(held_out[-1], centred[out])
        results[name] = normal(y.mean() + means[-1], error), time.perf_counter() - start
    weights = ts.stack_means(np.transpose(held_out), centred[out]).weights.numpy()
    ensemble = normal(y.mean() + weights @ means, metrics.rmse(weights @ held_out, centred[out]))
    return results | {"their ensemble": (ensemble, sum(results[name][1] for name in LEARNERS))}


def describe(prediction: Distribution, seconds: float, truth: pd.Series) -> dict[str, float]:
    scores = metrics.rmse, metrics.mae, metrics.correlation, metrics.crps
    row = {score.__name__: score(prediction, truth).item() for score in scores}
    row |= {f"{level:.0%}": metrics.coverage(prediction, truth, level=level).item() for level in (0.95, 0.99)}
    return row | {"seconds": round(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", help="the RData file")
    (image,) = rdata.read_rda(parser.parse_args().path).values()
    seen, hidden = image[image.MaskTemp.notna()], image[image.MaskTemp.isna() & image.TrueTemp.notna()]
    # The competition treats this small region as a plane.
    sites, targets = (part[["Lon", "Lat"]].set_axis(["east", "north"], axis=1) for part in (seen, hidden))
    y = seen.MaskTemp.rename("temperature (°C)")

    problem = sites, y, targets, ts.gap_folds(sites, targets)
    results = stacks(*problem) | learners(*problem)
    table = {name: describe(*result, hidden.TrueTemp) for name, result in results.items()}
    print(pd.DataFrame(table).T.round(3).to_string())

    prediction, colours = results["stacked densities"][0], {"vmin": y.min(), "vmax": y.max(), "label": y.name}
    figure, axes = plt.subplots(1, 3, figsize=(18, 3.5), layout="compressed")
    ts.plot.field(sites, y, ax=axes[0], **colours).set_title("Seen")
    filled = pd.concat([sites, targets]), np.concatenate([y, prediction.mean.numpy()])
    ts.plot.field(*filled, ax=axes[1], **colours).set_title("Filled")
    ts.plot.stddev(targets, prediction, ax=axes[2], label="°C").set_title("Standard deviation")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/satellite.png")


if __name__ == "__main__":
    main()
