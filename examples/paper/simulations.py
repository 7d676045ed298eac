"""The paper's four simulations: scores and counts of weights against n, with NUTS at n = 200."""

from itertools import product
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from study import Journal, Row, flags, options
from tqdm import tqdm

from torchstack import experiments

SCORES = ["rmspe", "rmse_latent", "mean_log_density", "weights"]


def replicate(setting: str, n: int, number: int, methods: list[str], full: bool) -> Row:
    seed = 100_000 * int(setting[-1]) + 100 * n + number
    simulation = experiments.simulate(setting, n, seed=seed)
    return dict(experiments.compare(*simulation, methods=methods, seed=seed, **options(setting, full)))


def draw(table: pd.DataFrame, path: Path) -> None:
    figure, axes = plt.subplots(4, 4, figsize=(18, 11), layout="constrained", sharex=True)
    for (setting, runs), column in zip(table.groupby("setting"), axes.T, strict=True):
        column[0].set_title(setting)
        column[-1].set_xlabel("n, with 100 held out")
        for (score, ax), (k, method) in product(zip(SCORES, column, strict=True), enumerate(runs.method.unique())):
            groups = runs[runs.method == method].groupby("n")[score]
            if score != "weights" or method in ("means", "densities"):
                positions = np.array(list(groups.groups)) + 20 * (k - 1.5)
                parts = ax.violinplot([x for _, x in groups], positions, widths=19, showmedians=True, showextrema=False)
                plt.setp([*parts["bodies"], parts["cmedians"]], color=f"C{k}")
                parts["cmedians"].set_label(method)
            ax.set_ylabel(score)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.savefig(path, dpi=80)


def main() -> None:
    parser = flags(__doc__)
    parser.add_argument("--nuts", type=int, help="replicates with NUTS at n = 200; by default 5 with --full, else 1")
    arguments = parser.parse_args()
    sizes, replicates, with_nuts = (range(200, 901, 100), 60, 5) if arguments.full else ((200, 300), 5, 1)
    with_nuts = with_nuts if arguments.nuts is None else arguments.nuts
    name = arguments.output / ("simulations-full" if arguments.full else "simulations")
    journal, rows = Journal(name.with_suffix(".jsonl")), []
    runs = [(s, n, r, ["means", "densities"]) for r, s, n in product(range(replicates), experiments.SETTINGS, sizes)]
    runs += [(s, 200, r, ["nuts"]) for r, s in product(range(with_nuts), experiments.SETTINGS)]
    for setting, n, number, methods in tqdm(runs, disable=None):
        result = journal.run((setting, n, number, *methods), replicate, setting, n, number, methods, arguments.full)
        rows += [{"setting": setting, "n": n, "replicate": number, "method": m, **row} for m, row in result.items()]
    table = pd.DataFrame(rows).drop_duplicates(["setting", "n", "replicate", "method"])

    columns = [*SCORES, "crps", "coverage"]
    stacked = table[table.method != "nuts"]
    print(stacked.groupby(["setting", "method"])[columns].mean().round(4).to_string(), end="\n\n")
    print(stacked.groupby("method").weights.mean().round(2).to_string(), end="\n\n")
    if with_nuts:
        paired = table[(table.n == 200) & (table.replicate < with_nuts)]
        print("The replicates with NUTS:")
        print(paired.groupby(["setting", "method"])[[*columns, "effective_sample_size"]].mean().round(4).to_string())
    draw(table, name.with_suffix(".png"))


if __name__ == "__main__":
    main()
