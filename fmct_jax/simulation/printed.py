"""The figures printed in Chen, Qiu, Wang and Yu, "Marginal Coordinate Test for Fréchet Regression
with Random Objects". Tables 1 to 3 are in printed.csv."""

import csv
from importlib.resources import files

TABLE_4_PVALUES = (
    *(0.016, 0.000, 0.050, 0.038, 0.000, 0.182, 0.248),
    *(0.034, 0.018, 0.094, 0.340, 0.206, 0.104, 0.130),
)
TABLE_4_EVALUES = {
    0.05: (
        *(25.00, 280.00, 14.14, 16.22, 280.00, 7.41, 6.35),
        *(17.15, 23.57, 10.31, 5.42, 6.97, 9.81, 8.77),
    ),
    0.1: (
        *(17.68, 140.00, 10.00, 11.47, 140.00, 5.24, 4.49),
        *(12.13, 16.67, 7.29, 3.83, 4.92, 6.93, 6.20),
    ),
}
TABLE_4_STARS = (1, 3, 1, 1, 3, 0, 0, 1, 1, 0, 0, 0, 0, 0)


def printed_figures(table: int) -> dict[tuple[int, int, str], dict[str, float]]:
    """By example, n and method, the figure for each quantity."""
    lines = files("fmct_jax.simulation").joinpath("printed.csv").read_text().splitlines()
    return {
        (int(row["example"]), int(row["n"]), row["method"]): dict(
            zip(row["quantities"].split(), map(float, row["figures"].split()), strict=True)
        )
        for row in csv.DictReader(lines)
        if int(row["table"]) == table
    }
