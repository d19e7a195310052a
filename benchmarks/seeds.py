"""How the selected set varies over 20 seeds, on the demo's data and on ../shared/data if present.

python benchmarks/seeds.py
"""

import pandas as pd
from held_out import BIKE

import fmct_jax as fmct


def main() -> None:
    data = {"flights": (fmct.datasets.flights(), "wasserstein", 7)}
    for name, space, length in [("bike", "wasserstein", 30), ("taxi", "log_cholesky", 48)]:
        if BIKE.exists():
            paths = (BIKE.parents[1] / name / f"{part}.csv" for part in ("predictors", "response"))
            data[name] = ([pd.read_csv(path, index_col=0) for path in paths], space, length)
    print("| data | always selected | sometimes (seeds; adjusted p-values) |\n| --- | --- | --- |")
    for name, (tables, space, length) in data.items():
        reports = (fmct.analyze(s, *tables, space=space, block_length=length) for s in range(20))
        rows = pd.concat(report.to_frame() for report in reports).groupby("predictor", sort=False)
        times, low, high = rows["selected"].sum(), rows["adjusted"].min(), rows["adjusted"].max()
        varying = times.index[times.between(1, 19)]
        sometimes = ", ".join(f"{k} ({times[k]}; {low[k]:.2f} to {high[k]:.2f})" for k in varying)
        print(f"| {name} | {', '.join(times.index[times == 20])} | {sometimes} |", flush=True)


if __name__ == "__main__":
    main()
