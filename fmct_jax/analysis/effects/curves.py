"""A basis for curves of any shape: cosines over a predictor's ranks."""

import numpy as np
import pandas as pd
from jaxtyping import Float


def places(x: Float[np.ndarray, "n k"]) -> Float[np.ndarray, "n k"]:
    """Mid-ranks, between 0 and 1."""
    return (pd.DataFrame(x).rank().to_numpy() - 0.5) / len(x)


def cosines(x: Float[np.ndarray, "n k"], count: int) -> Float[np.ndarray, "n count*k"]:
    """One half cycle of each column, then two, and so on."""
    angles = np.pi * places(x)
    # Rounding makes a cosine that is constant on a column's few values exactly so.
    return np.hstack([np.cos(k * angles) for k in range(1, count + 1)]).round(12)
