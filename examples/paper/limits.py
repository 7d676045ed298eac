"""The paper's limits as n grows, for candidates with the wrong decay and noise ratio.

σ² tends to τ₀²/δ², τ² to τ₀², the posterior uncertainty E₂ to 0, and the stacked prediction error to τ₀².
"""

import matplotlib.pyplot as plt
import pandas as pd
from study import Journal, Row, flags

import torchstack as ts
from torchstack import experiments

TRUTH = experiments.Setting(decay=7, nu=1, nugget=1, coefficients=[0])
RATIOS = (0.5, 1, 2)


def measure(n: int, largest: int) -> Row:
    """Each n extends the last: one field, seen at more and more sites."""
    (coords, y, _), (targets, new_y, _), latent, _ = experiments.simulate(TRUTH, largest + 1000, num_test=1000)
    options = {"intercept": False, "prior": ts.Prior(shape=2, rate=2), "solver": ts.Exact()}
    row = {}
    for ratio, candidate in zip(RATIOS, ts.grid(decay=4, nu=1, noise_ratio=RATIOS), strict=True):
        fit = candidate.condition(coords[:n], y[:n], **options)
        kriging_variance = fit.predict(targets, target="latent").variance / fit.sill.mean
        row[f"sill, δ²={ratio}"], row[f"nugget, δ²={ratio}"] = fit.sill.mean.item(), fit.nugget.mean.item()
        row[f"E₂, δ²={ratio}"] = TRUTH.nugget / ratio * kriging_variance.median().item()
    candidates = ts.grid(decay=[3, 14], nu=[0.5, 1.5], noise_ratio=[0.5, 2])
    mean = ts.fit(coords[:n], y[:n], candidates=candidates, method="means", **options).predict(targets).mean
    # The noise of a new observation is independent of the prediction, so its share is τ₀² exactly.
    return row | {"error of the stack": TRUTH.nugget + (mean - latent[largest:]).square().mean().item()}


def main() -> None:
    arguments = flags(__doc__).parse_args()
    name = arguments.output / ("limits-full" if arguments.full else "limits")
    journal, sizes = Journal(name.with_suffix(".jsonl")), [100 * 2**k for k in range(7 if arguments.full else 5)]
    table = pd.DataFrame({n: journal.run((n,), measure, n, sizes[-1]) for n in sizes}).T
    print(table.T.round(3).to_string())
    figure, axes = plt.subplots(1, 4, figsize=(16, 4), layout="constrained")
    limits = {"sill": [TRUTH.nugget / r for r in RATIOS], "nugget": [TRUTH.nugget], "E₂": [0], "error": [TRUTH.nugget]}
    for ax, (quantity, values) in zip(axes, limits.items(), strict=True):
        table.filter(like=quantity).plot(ax=ax, logx=True, marker="o", xlabel="n")
        ax.hlines(values, sizes[0], sizes[-1], color="black", linestyle="--", linewidth=0.8)
    figure.savefig(name.with_suffix(".png"))


if __name__ == "__main__":
    main()
