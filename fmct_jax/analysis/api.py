"""`analyze`: check the user's tables, test through the pure layer, and write the report."""

import hashlib
import platform
import warnings
from collections.abc import Hashable, Sequence
from importlib.metadata import version
from numbers import Integral
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray

from fmct_jax import __version__
from fmct_jax._options import check_choice, check_count, check_fraction, check_key
from fmct_jax._progress import show_progress
from fmct_jax.analysis import limits
from fmct_jax.analysis.dataset import Dataset, assemble
from fmct_jax.analysis.diagnostics import has_gross_outlier, nearest_twins, suggested_block_length
from fmct_jax.analysis.hypotheses import Names, choose_hypotheses, named_groups, note_for
from fmct_jax.analysis.outside import outside_residuals
from fmct_jax.analysis.predictors import as_table
from fmct_jax.analysis.report import PlotData, Report
from fmct_jax.analysis.responses import read_response
from fmct_jax.analysis.validity import check_response
from fmct_jax.methods import CoordinateTest, coordinate_test
from fmct_jax.methods.api import DEFAULTS, METHODS
from fmct_jax.methods.driver import MIN_UNITS
from fmct_jax.nuisance import Lasso
from fmct_jax.selection import RULES, select
from fmct_jax.spaces import SPACES, Space, resolve_space
from fmct_jax.status import Status
from fmct_jax.transforms import Identity, resolve_family

_FEW_UNITS = 20


def analyze(
    key: int | PRNGKeyArray,
    predictors: Any,
    response: Any,
    *,
    space: str | Space = "euclidean",
    alpha: float = 0.1,
    rule: str = "by",
    x_unlabeled: Any = None,
    method: str = "orthogonal",
    nuisance: Any = None,
    transforms: Any = None,
    coordinates: Sequence[Hashable] | None = None,
    groups: Any = None,
    num_bootstrap: int | None = None,
    multipliers: str | None = None,
    block_length: int | None = None,
    clusters: Any = None,
    form: str | None = None,
    bins: Any = None,
    shrinkage: float | None = None,
    categorical: Sequence[Hashable] = (),
    numeric: Sequence[Hashable] = (),
    batch_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Report:
    """Test which predictors matter given the others, and select them at error rate `alpha`.

    pandas objects are matched by index. Rows without a response become the unlabeled sample, and
    rows with a missing predictor are left out. Data that cannot be used raises `ValueError`.
    Options not listed here are those of `coordinate_test` and `select`; columns go by name.

    Args:
        key: An integer seed, or a PRNG key.
        predictors: A DataFrame or a 2-D array. A text or categorical column is one hypothesis.
        response: One entry for each row, in any form that docs/spaces.md lists.
        nuisance: Also any scikit-learn regressor.
        groups: Predictors to test together. The others are still tested, each alone.
        clusters: A column's name, or a label for each row.
        form: `"samples"` or `"histogram"` for distributions; `"lonlat"`, `"degrees"` or
            `"radians"` for directions.
        bins: The histograms' edges.
        shrinkage: Replace each matrix S by (1 − s) S + s (tr S / m) I, to make it invertible.
        categorical: Columns whose numbers are codes.
        numeric: Columns to test although they look like identifiers.
    """
    prng_key, seed = _key_and_seed(key)
    check_fraction("alpha", alpha)
    check_choice("rule", rule, RULES)
    check_choice("method", method, METHODS)
    limits.check_input_sizes(predictors, response, x_unlabeled)
    resolved = resolve_space(space)
    space_name = next((name for name in SPACES if type(SPACES[name]) is type(resolved)), "")
    given = {
        "nuisance": nuisance,
        "transforms": transforms,
        "num_bootstrap": num_bootstrap,
        "multipliers": multipliers,
    }
    options = {k: DEFAULTS[method][k] if value is None else value for k, value in given.items()}
    options |= {"space": space, "method": method, "block_length": block_length}

    table = as_table(predictors)
    data = assemble(
        table,
        isinstance(predictors, pd.DataFrame | pd.Series),
        read_response(response, space_name, form, bins, shrinkage, table.index.name),
        x_unlabeled,
        clusters,
        categorical,
        numeric,
        precomputed=space_name == "precomputed",
    )
    draws = check_count("num_bootstrap", options["num_bootstrap"])
    limits.check_method_size(len(data.x), method, draws)
    check_response(data.response, resolved, space_name)
    grouped = named_groups(groups, data)
    hypotheses = choose_hypotheses(data, coordinates, grouped)
    cautions = _dependence_cautions(data, resolved, block_length)
    if (
        method != "orthogonal"
        and not isinstance(nuisance, Lasso)
        and nuisance not in (None, "lasso")
    ):
        cautions.append(
            f"Method {method!r} leans wholly on the learner's fit, and with a flexible learner "
            "its p-values can be too small. The default method adjusts both sides."
        )
    for caution in cautions:
        warnings.warn(caution, stacklevel=2)

    result = _test(prng_key, data, hypotheses, options, progress, batch_size=batch_size, mesh=mesh)
    if (result.status == Status.INVALID_RESPONSE).any():
        raise ValueError("the metric returned NaN, infinity or a negative distance for some rows")
    if (result.status == Status.CONSTANT_RESPONSE).any():
        raise ValueError("all responses are at distance 0, so no predictor can matter")
    settings = options | {
        "alpha": alpha,
        "rule": rule,
        "coordinates": coordinates,
        "groups": grouped or None,
        "clusters": clusters
        if np.ndim(clusters) == 0 or isinstance(clusters, list)
        else _listed(clusters, table),
        "form": form,
        "bins": bins,
        "shrinkage": shrinkage,
        "categorical": categorical,
        "numeric": numeric,
    }
    draws_of = zip(hypotheses, np.asarray(result.null_draws), strict=True)
    null_draws = {name: values for names, values in draws_of for name in names}
    return Report(
        _table=_results_table(data, hypotheses, result, alpha, rule),
        seed=seed,
        settings=settings,
        rows={
            "used": data.table.index.astype(str).tolist(),
            "unlabeled": data.unlabeled_rows.astype(str).tolist(),
            "left_out": data.dropped_rows.astype(str).tolist(),
        },
        hypotheses=int(np.isfinite(result.pvalue).sum()),
        warnings=cautions,
        remarks=data.remarks,
        provenance=_provenance(data),
        _plot_data=PlotData(data.table, data.response.values, space_name, resolved, null_draws),
    )


def _key_and_seed(key: Any) -> tuple[PRNGKeyArray, int | dict[str, Any]]:
    if isinstance(key, Integral) and not isinstance(key, bool):
        if not 0 <= int(key) < 2**32:
            raise ValueError(f"the seed must be from 0 to {2**32 - 1}; got {key}")
        return jax.random.key(np.uint32(int(key))), int(key)
    if isinstance(key, dict) and set(key) == {"impl", "data"}:  # a report's `seed`
        return jax.random.wrap_key_data(jnp.array(key["data"], np.uint32), impl=key["impl"]), key
    check_key(key)
    words = np.asarray(jax.random.key_data(key)).tolist()
    return key, {"impl": str(jax.random.key_impl(key)), "data": words}


def _listed(clusters: Any, table: pd.DataFrame) -> list[Any]:
    aligned = isinstance(clusters, pd.Series) and not clusters.index.equals(table.index)
    return np.asarray(clusters.reindex(table.index) if aligned else clusters).tolist()


def _dependence_cautions(data: Dataset, space: Space, block_length: int | None) -> list[str]:
    n = len(data.x)
    if block_length is not None:
        units, kind = n // check_count("block_length", block_length), f"blocks of {block_length}"
    elif data.clusters is not None:
        units, kind = data.clusters.max() + 1, "clusters"
    elif suggestion := suggested_block_length(data, space):
        rho, length = suggestion
        return [
            f"The rows look serially dependent (lag-1 autocorrelation {rho:.2f}), which makes "
            f"p-values too small. If they are a time series, use block_length={length} "
            f"(--block-length {length}); if they come in groups, use clusters."
        ]
    else:
        return []
    if units < MIN_UNITS:
        raise ValueError(f"{n} rows make only {units} {kind}, and the test needs {MIN_UNITS}")
    few = f"With only {units} {kind}, p-values are rough and power is low."
    return [few] if units < _FEW_UNITS else []


def _test(
    key: PRNGKeyArray,
    data: Dataset,
    hypotheses: list[Names],
    options: dict[str, Any],
    progress: bool,
    **execution: Any,
) -> CoordinateTest:
    groups = [tuple(j for name in names for j in data.columns[name]) for names in hypotheses]
    options, x, unlabeled = dict(options), data.x, data.x_unlabeled
    pooled = np.concatenate([x, unlabeled])
    orthogonal = options["method"] == "orthogonal"
    if orthogonal:
        # Its result has no units, so bring any scale into float32's range, without rounding.
        unit = np.ldexp(1.0, np.frexp(np.ptp(pooled, axis=0))[1])
        x, unlabeled, pooled = x / unit, unlabeled / unit, pooled / unit
    if hasattr(options["nuisance"], "get_params"):
        family = None if orthogonal else resolve_family(options.pop("transforms"))
        family = None if family == Identity() else family
        model_key = jax.random.fold_in(key, 2**31 - 1)
        residuals = outside_residuals(
            model_key,
            options.pop("nuisance"),
            data,
            groups,
            family,
            options["block_length"],
            progress,
        )
        for rows, group in zip(residuals, groups, strict=True):
            if orthogonal or (family is None and len(group) == 1):
                rows[:, : len(group)] *= pooled[:, group].std(0)
        options["residuals"] = residuals
    with show_progress("Compiling and testing", None, progress):
        result = coordinate_test(
            key,
            x,
            data.response.values,
            x_unlabeled=unlabeled,
            groups=groups,
            clusters=data.clusters,
            **options,
            **execution,
        )
        return jax.device_get(result)


def _results_table(
    data: Dataset, hypotheses: list[Names], result: CoordinateTest, alpha: float, rule: str
) -> pd.DataFrame:
    figures = pd.DataFrame(
        {
            "statistic": result.statistic,
            "pvalue": result.pvalue,
            "adjusted": np.nan,
            "evalue": np.nan,
        },
        dtype=float,
    ).assign(selected=False, effect_size=np.asarray(result.effect_size, float))
    # Whether a predictor can be tested does not depend on its evidence, so only those count.
    tested = np.isfinite(result.pvalue)
    if tested.any():
        # A flag does depend on it, so a flagged predictor counts, and brings no evidence.
        trusted = np.where(result.status == Status.OK, result.pvalue, 1)[tested]
        for name, values in select(trusted, alpha, rule=rule)._asdict().items():
            figures.loc[tested, name] = np.asarray(values).astype(figures[name].dtype)
    place = {name: k for k, names in enumerate(hypotheses) for name in names}
    names, twins = data.table.columns, nearest_twins(data)

    def note(name: Hashable) -> str:
        if name not in place:
            return data.left_out.get(name, "adjusted for, but not tested")
        status = Status(int(result.status[place[name]]))
        text = note_for(
            name, hypotheses[place[name]], status, twins.get(name), len(data.columns[name])
        )
        outlier = "one extreme value hides the rest: check it, or transform the column"
        return "; ".join(filter(None, [text, outlier * has_gross_outlier(data, name)]))

    table = figures.reindex([place.get(name, -1) for name in names])
    table = table.assign(selected=table["selected"].eq(True), note=[note(name) for name in names])
    return table.set_axis(pd.Index(list(names), name="predictor"))


def _provenance(data: Dataset) -> dict[str, Any]:
    digest = hashlib.sha256()
    for array in (data.x, data.x_unlabeled, data.response.values):
        digest.update(np.ascontiguousarray(array).data if array.size else b"")
    libraries = ("jax", "jaxlib", "flax", "optax", "numpy", "pandas")
    versions = {"fmct-jax": __version__, "python": platform.python_version()}
    return {
        "versions": versions | {name: version(name) for name in libraries},
        "backend": jax.default_backend(),
        "x64": jax.dtypes.canonicalize_dtype(np.float64) == np.float64,
        "data_sha256": digest.hexdigest(),
    }
