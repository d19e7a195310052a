"""What a report holds. `render` and the plots read this, and `Report` offers them as methods."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from fmct_jax.selection import threshold
from fmct_jax.spaces import Space
from fmct_jax.spaces.kinds import Clouds, Curves, Distributions

# Reports of earlier releases lack these columns.
_LATER_COLUMNS = {"r2": np.nan, "r2_low": np.nan, "r2_high": np.nan, "kind": ""}
_LATER_COLUMNS |= {"permanova": np.nan, "spread": np.nan}
_OVERALL_FIGURES = ("pvalue", "r2", "r2_low", "r2_high")


class Observed(NamedTuple):
    """The response in bands of one predictor, with nothing adjusted."""

    name: Hashable
    ranges: list[tuple[Any, Any]]
    """Each band's lowest and highest value."""
    members: Bool[np.ndarray, "bands n"]
    space: Space
    response: Float[np.ndarray, " n *shape"]
    entries: Sequence[Hashable] | None
    means: Float[np.ndarray, " bands+1 *shape"]
    """Of each band, and last of all rows."""
    plane: Callable[[], tuple[Int[np.ndarray, " m"], Float[np.ndarray, "m 2"]]]
    """Some rows, and their first two principal coordinates."""


class EntryTests(NamedTuple):
    """Which entries one predictor moves."""

    frame: pd.DataFrame
    places: Int[np.ndarray, " d"]
    """Of each entry, in a flattened row of the response."""
    names: list[str]
    """As a reader knows them: a taxon by its lowest rank, and an edge by its nodes."""
    relative: bool
    """Whether they are abundances, compared with the typical taxon."""
    thinned: bool
    """Whether the reads were thinned, because their depth goes with the predictor."""
    step: str
    """What the `change` is over, such as "for each unit of dose"."""

    @property
    def selected(self) -> Int[np.ndarray, " k"]:
        """Their numbers, from the smallest p-value."""
        order = np.argsort(self.frame["pvalue"].to_numpy(), kind="stable")
        return order[self.frame["selected"].to_numpy()[order]]

    @property
    def stretches(self) -> list[tuple[int, int]]:
        """The first and the last of each run of selected entries."""
        edges = np.flatnonzero(np.diff(self.frame["selected"].to_numpy(int), prepend=0, append=0))
        return list(zip(edges[::2], edges[1::2] - 1, strict=True))

    @property
    def measure(self) -> str:
        return "log₂ fold change" if self.relative else "change"


class Course(NamedTuple):
    """A curved effect, as one number at each of the predictor's values."""

    name: str
    values: Float[np.ndarray, " k"]
    margins: Float[np.ndarray, " k"]


class Effect(NamedTuple):
    """Predictions at k values of a predictor."""

    values: pd.Index
    """For an interaction, with a level for each factor."""
    objects: Float[np.ndarray, " k *shape"] | None
    """None where there are only distances."""
    prevalence: Float[np.ndarray, "k d"] | None
    """Where the objects are presences, the fitted share of rows with each."""
    entries: Sequence[Hashable] | None
    space: Space
    observed: pd.Series
    plane: Float[np.ndarray, "n 2"]
    """The rows in an ordination that is adjusted for the other predictors."""
    path: Float[np.ndarray, "k 2"]
    path_margins: Float[np.ndarray, "k 2"] | None = None
    margins: Float[np.ndarray, " k *shape"] | None = None
    """Half the width of a 95% interval for each of the `objects`' entries, or the `prevalence`."""
    change_margins: Float[np.ndarray, " k *shape"] | None = None
    """The same for their change from the first."""
    course: Course | None = None
    unparallel: Sequence[int] = ()
    """For an interaction, the entries in the order of how much their courses differ."""
    axial: bool = False
    """Whether the objects are orientations, whose angles were doubled."""

    def to_frame(self) -> pd.DataFrame:
        if self.objects is None:
            return pd.DataFrame(self.path, self.values, ["PCo1", "PCo2"])
        axes: list[Any] = [range(size) for size in self.objects.shape[1:]] or [["response"]]
        if isinstance(self.space, Distributions | Curves):
            axes = [pd.Index(self.entries, name=self.space.entry_name)]
        elif self.entries is not None and len(self.entries) == len(axes[-1]):
            nodes = len(axes[0]) == len(axes[-1]) and not isinstance(self.space, Clouds)
            axes = [*(self.entries if nodes else axis for axis in axes[:-1]), self.entries]
        columns = axes[0] if len(axes) == 1 else pd.MultiIndex.from_product(axes)
        return pd.DataFrame(self.objects.reshape(len(self.values), -1), self.values, columns)


class Questions(Protocol):
    """What can still be asked of the data."""

    @property
    def overall(self) -> dict[str, Any]: ...

    def contrasts(self, name: Hashable) -> pd.DataFrame: ...

    def levels_compared(self, name: Hashable) -> int: ...

    def effect(self, name: Hashable) -> Effect: ...

    def entries(self, name: Hashable) -> EntryTests: ...

    def entries_to_show(self, name: Hashable) -> EntryTests | None: ...

    def check_has_entries(self) -> None: ...

    def observed(self, name: Hashable) -> Observed: ...

    def null_draws(self, name: Hashable) -> Float[np.ndarray, " draws"]: ...


@dataclass(frozen=True, repr=False, eq=False)
class Findings:
    _table: pd.DataFrame
    seed: int | dict[str, Any]
    settings: dict[str, Any]
    rows: dict[str, list[str]]
    hypotheses: int
    warnings: list[str]
    remarks: list[str]
    provenance: dict[str, Any]
    _further: Questions | None = None
    _overall: dict[str, Any] | None = None

    @property
    def selected(self) -> list[Hashable]:
        """The names of the selected predictors."""
        return self._table.index[self._table["selected"]].tolist()

    def to_frame(self) -> pd.DataFrame:
        """The results as a table.

        Returns:
            A row for each predictor, with `pvalue`, `adjusted`, `selected`, `r2`, `r2_low`,
            `r2_high`, `kind`, `permanova`, `spread`, `statistic`, `evalue`, `effect_size` and
            `note`.

        Examples:
            >>> report.to_frame()["kind"].to_dict()
            {'diet': 'location', 'age': ''}
        """
        lacking = {name: v for name, v in _LATER_COLUMNS.items() if name not in self._table}
        return self._table.assign(**lacking)

    @property
    def _method(self) -> str:
        """Its name, also where the settings hold an object."""
        return self.provenance.get("method", self.settings["method"])

    @property
    def _threshold(self) -> float:
        """The p-value that the last selected hypothesis had to reach; with none, a first one."""
        # The members of a group share their figures, and count once.
        chosen = self._table[self._table["selected"]].drop_duplicates(["statistic", "pvalue"])
        alpha, rule = self.settings["alpha"], self.settings["rule"]
        return threshold(max(len(chosen), 1), max(self.hypotheses, 1), alpha, rule)

    @property
    def _tests(self) -> list[dict[str, Any]]:
        """How each hypothesis was tested. Empty where all were tested in the ordinary way."""
        return self.provenance.get("tests", [])

    @property
    def overall(self) -> pd.Series:
        """`pvalue`, `r2`, `r2_low`, `r2_high` and `note` of all tested predictors together.

        The p-value is twice the smaller of the group's and of Bonferroni's over the single tests.
        The first use runs one more test.

        Examples:
            >>> bool(report.overall["pvalue"] < 0.001)
            True
        """
        known = self._overall if self._further is None else self._further.overall
        known = known or {"note": "the release that stored this report did not compute it"}
        figures = {name: float(np.asarray(known.get(name), float)) for name in _OVERALL_FIGURES}
        return pd.Series(figures | {"note": known["note"]}, name="overall")

    def contrasts(self, name: Hashable) -> pd.DataFrame:
        """Each pair of a factor's levels, tested given the other predictors.

        For an interaction, a row asks whether the effect of its other factors differs between two
        levels of `factor`.

        Args:
            name: A factor or an interaction, by its name in the report.

        Returns:
            A row for each pair: `first`, `second`, `pvalue`, `adjusted` by Holm's rule, `r2` and
            `note`.

        Examples:
            >>> pairs = report.contrasts("diet").query("adjusted < 0.01")
            >>> pairs[["first", "second"]].values.tolist()
            [['chow', 'fat'], ['fat', 'fiber']]
        """
        return self._questions(name).contrasts(name)

    def effect(self, name: Hashable) -> pd.DataFrame:
        """The predicted response across a predictor's values, with the others at their means.

        Args:
            name: The predictor, by its name in the report.

        Returns:
            An object for each value; `.loc[value].unstack(sort=False)` gives a matrix back. With
            distances alone, a place in an ordination that is adjusted for the other predictors.

        Examples:
            >>> report.effect("diet")["liver"].idxmax()
            'fat'
        """
        return self._effect(name).to_frame()

    def effect_margin(self, name: Hashable) -> pd.DataFrame:
        """Half the width of a 95% interval for each cell of `effect(name)`.

        It allows for units and time. Only averages have one: vectors, curves, quantiles, and
        matrices in `"frobenius"`.

        Args:
            name: The predictor, by its name in the report.

        Returns:
            A table shaped like `effect(name)`.

        Examples:
            >>> bool(report.effect_margin("diet").loc["fat", "liver"] < 1)
            True
        """
        effect = self._effect(name)
        if effect.objects is not None and not effect.space.averages:
            raise ValueError(f"a prediction in {effect.space.name or 'this space'!r} has no margin")
        return effect._replace(objects=effect.margins, path=effect.path_margins).to_frame()  # type: ignore[arg-type]

    def entries(self, name: Hashable) -> pd.DataFrame:
        """Which taxa, edges or coordinates a predictor moves, given the others.

        Abundances are compared with the typical taxon, and their change is in doublings.

        Args:
            name: The predictor, by its name in the report.

        Returns:
            Each entry's `change`, `pvalue`, `adjusted` and `selected`, under the report's `alpha`
            and `rule`.

        Examples:
            >>> report.entries("diet").query("selected").index.tolist()
            ['liver']
        """
        return self._questions(name).entries(name).frame

    def _effect(self, name: Hashable) -> Effect:
        return self._questions(name).effect(name)._replace(axial=self._axial)

    @property
    def _axial(self) -> bool:
        return self.settings.get("form") == "axial"

    def _questions(self, name: Hashable) -> Questions:
        if name not in self._table.index:
            raise ValueError(f"{name!r} is not among {list(self._table.index[:30])}")
        if self._further is None:
            raise ValueError(
                "a stored report holds no data to compute with; run the analysis again"
            )
        return self._further
