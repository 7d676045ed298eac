"""Fill the cloud gaps of a satellite image, as in the paper's application, beside non-spatial learners.

PATH is AllSatelliteTemps.RData, from github.com/finnlindgren/heatoncomparison (Heaton et al., 2019), which needs the
rdata package. Without it, the image is a part of Matplotlib's elevation model, under simulated clouds.
"""

import argparse
import time
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch
from matplotlib.cbook import get_sample_data
from numpy.typing import ArrayLike
from scipy.ndimage import gaussian_filter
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
}
NETWORK = make_pipeline(
    StandardScaler(), MLPRegressor(hidden_layer_sizes=(64, 64), early_stopping=True, random_state=0)
)

Results = dict[str, tuple[Distribution, float]]


def read(path: str) -> pd.DataFrame:
    import rdata

    (image,) = rdata.read_rda(path).values()
    # The competition treats this small region as a plane.
    return image.rename(columns={"Lon": "east", "Lat": "north", "MaskTemp": "seen", "TrueTemp": "truth"})


def simulate() -> pd.DataFrame:
    heights = get_sample_data("jacksboro_fault_dem.npz")["elevation"][:140, :220].astype(float)
    clouds = gaussian_filter(np.random.default_rng(0).normal(size=heights.shape), 5).ravel()
    rows, columns = np.indices(heights.shape).reshape(2, -1)
    image = pd.DataFrame({"east": columns, "north": rows.max() - rows, "truth": heights.ravel()})
    return image.assign(seen=image.truth.mask(clouds > np.quantile(clouds, 0.75)))


def normal(mean: np.ndarray, deviation: ArrayLike) -> Normal:
    return Normal(torch.tensor(mean), torch.tensor(np.asarray(deviation)))


def stacks(sites: pd.DataFrame, y: pd.Series, targets: pd.DataFrame, folds: torch.Tensor) -> Results:
    results = {}
    for method in ("densities", "means"):
        start = time.perf_counter()
        prediction = ts.fit(sites, y, sites, folds=folds, method=method).predict(targets, targets)
        results[f"stacked {method}"] = prediction, time.perf_counter() - start
    return results


def learners(sites: pd.DataFrame, y: pd.Series, targets: pd.DataFrame, folds: torch.Tensor, models: dict) -> Results:
    """These learners give points only. Their errors on three of the stack's folds give them a normal interval."""
    start = time.perf_counter()
    regression = normal(*BayesianRidge().fit(sites, y).predict(targets, return_std=True))
    results = {"Bayesian linear regression": (regression, time.perf_counter() - start)}
    out, centred, held_out, means = folds.numpy() < 3, (y - y.mean()).to_numpy(), [], []
    for name, learner in models.items():
        start = time.perf_counter()
        held_out.append(learner.fit(sites[~out], centred[~out]).predict(sites[out]))
        means.append(learner.fit(sites, centred).predict(targets))
        error = metrics.rmse(held_out[-1], centred[out])
        results[name] = normal(y.mean() + means[-1], error), time.perf_counter() - start
    weights = ts.stack_means(np.transpose(held_out), centred[out]).weights.numpy()
    ensemble = normal(y.mean() + weights @ means, metrics.rmse(weights @ held_out, centred[out]))
    return results | {"their ensemble": (ensemble, sum(results[name][1] for name in models))}


def describe(prediction: Distribution, seconds: float, truth: pd.Series) -> dict[str, float]:
    scores = metrics.rmse, metrics.mae, metrics.correlation, metrics.crps
    row = {score.__name__: score(prediction, truth).item() for score in scores}
    row |= {f"{level:.0%}": metrics.coverage(prediction, truth, level=level).item() for level in (0.95, 0.99)}
    return row | {"seconds": round(seconds)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("path", nargs="?")
    parser.add_argument("--network", action="store_true", help="add a neural network, which takes minutes")
    arguments = parser.parse_args()
    image, name, unit = (read(arguments.path), "temperature", "°C") if arguments.path else (simulate(), "height", "m")
    seen, hidden = image[image.seen.notna()], image[image.seen.isna() & image.truth.notna()]
    sites, targets, y = seen[["east", "north"]], hidden[["east", "north"]], seen.seen.rename(f"{name} ({unit})")

    problem = sites, y, targets, ts.gap_folds(sites, targets)
    results = stacks(*problem) | learners(
        *problem, LEARNERS | ({"neural network": NETWORK} if arguments.network else {})
    )
    table = {method: describe(*result, hidden.truth) for method, result in results.items()}
    print(pd.DataFrame(table).T.round(3).to_string())

    prediction, colours = results["stacked densities"][0], {"vmin": y.min(), "vmax": y.max(), "label": y.name}
    figure, axes = plt.subplots(1, 3, figsize=(18, 3.5), layout="compressed")
    ts.plot.field(sites, y, ax=axes[0], **colours).set_title("Seen")
    filled = pd.concat([sites, targets]), np.concatenate([y, prediction.mean.numpy()])
    ts.plot.field(*filled, ax=axes[1], **colours).set_title("Filled")
    ts.plot.stddev(targets, prediction, ax=axes[2], label=unit).set_title("Standard deviation")
    Path("output").mkdir(exist_ok=True)
    figure.savefig("output/satellite.png")


if __name__ == "__main__":
    main()
