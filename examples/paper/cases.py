"""The paper's four highlighted cases: intervals, maps of z, and densities of the parameters.

Each compares the default grid, candidates drawn from the MCMC posterior, and NUTS itself.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import pandas as pd
import torch
from study import Journal, Row, flags, options

from torchstack import experiments, mcmc, plot

CASES = {"simulation1": 800, "simulation2": 600, "simulation3": 400, "simulation4": 200}  # training sites


def run_case(setting: str, size: int, full: bool, path: Path) -> Row:
    simulation, settings = experiments.simulate(setting, size + 100, seed=size), options(setting, full)
    table = experiments.compare(*simulation, **settings)
    settings["candidates"] = mcmc.draw_candidates(table.fits["nuts"])
    drawn = experiments.compare(*simulation[:3], methods=["means", "densities"], **settings)
    for method in drawn:
        table[f"drawn {method}"], table.fits[f"drawn {method}"] = drawn[method], drawn.fits[method]

    figure, (top, middle, bottom) = plt.subplots(3, 4, figsize=(17, 11), layout="constrained")
    figure.suptitle(f"{setting}, {size} training sites")
    (coords, _, _), (new_coords, new_y, new_X), latent, _ = simulation
    sites, colours = torch.cat([coords, new_coords]), {"vmin": latent.min(), "vmax": latent.max()}
    plot.field(sites, latent, label="z", ax=middle[0], **colours).set_title("truth")
    for column, method in enumerate(("means", "densities", "nuts"), 1):
        prediction = table.fits[method].predict(new_coords, new_X)
        ax = plot.intervals(prediction, new_y, ax=top[column])
        ax.set_title(f"{method}: {ax.get_title()}")
        plot.calibration(prediction, new_y, label=method, ax=top[0])
        field = table.fits[method].predict(sites, target="latent")
        plot.mean(sites, field, label="mean of z", ax=middle[column], **colours).set_title(method)
    truth = experiments.SETTINGS[setting]
    values = truth.sill, truth.nugget, *truth.coefficients
    fits = {method: fit for method, fit in table.fits.items() if method != "oracle"}
    for ax, parameter, value in zip(bottom, ("sill", "nugget", "intercept", "X0"), values, strict=True):
        plot.density(fits, parameter, truth=value, ax=ax)
    for ax in bottom[1:]:
        ax.get_legend().remove()
    figure.savefig(path, dpi=80)
    plt.close(figure)
    return dict(table)


def main() -> None:
    arguments = flags(__doc__).parse_args()
    name = "cases-full" if arguments.full else "cases"
    journal = Journal(arguments.output / f"{name}.jsonl")
    for setting, size in CASES.items():
        size, path = size if arguments.full else size // 4, arguments.output / f"{name}-{setting}.png"
        result = journal.run((setting, size), run_case, setting, size, arguments.full, path)
        print(f"{setting}, {size} training sites\n{pd.DataFrame(result).T.round(4).to_string()}\n", flush=True)


if __name__ == "__main__":
    main()
