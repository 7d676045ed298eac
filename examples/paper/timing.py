"""Running time against n, for stacking and for Pyro NUTS, in the first simulation."""

import matplotlib.pyplot as plt
import pandas as pd
from study import Journal, Row, flags, options

from torchstack import experiments


def measure(n: int, full: bool) -> Row:
    train, test, _, _ = experiments.simulate("simulation1", n, seed=n)
    table = experiments.compare(train, test, **options("simulation1", full))
    seconds = {method: row["seconds"] for method, row in table.items()}
    return seconds | {"draws": len(table.fits["nuts"].weights), "ESS": table["nuts"]["effective_sample_size"]}


def main() -> None:
    arguments = flags(__doc__).parse_args()
    name = arguments.output / ("timing-full" if arguments.full else "timing")
    journal, sizes = Journal(name.with_suffix(".jsonl")), range(200, 901, 100) if arguments.full else (200, 300, 400)
    table = pd.DataFrame({n: journal.run((n,), measure, n, arguments.full) for n in sizes}).T
    print(table.assign(speed_up=table.nuts / table.densities).round(2).to_string())
    table[["means", "densities", "nuts"]].plot(logy=True, marker="o", xlabel="n, with 100 held out", ylabel="seconds")
    plt.savefig(name.with_suffix(".png"))


if __name__ == "__main__":
    main()
