"""The result of `analyze`, and its stored form."""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from fmct_jax._runtime.escaping import spreadsheet_safe
from fmct_jax.report import page, render
from fmct_jax.report.findings import Findings, Questions
from fmct_jax.report.stored import as_json, deliver, read_document

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, VERSION = "fmct-report", 1
_FIGURES = ("statistic", "pvalue", "adjusted", "evalue", "effect_size")
_STORED = ("seed", "settings", "rows", "hypotheses", "warnings", "remarks", "provenance")


@dataclass(frozen=True, repr=False, eq=False)
class Report(Findings):
    """What `analyze` found. Print it, or use the methods below.

    `analyze(report.seed, predictors, response, **report.settings)` repeats the analysis.

    Attributes:
        rows: The labels of the rows that were `"used"`, `"unlabeled"` and `"left_out"`.
        hypotheses: How many hypotheses the selection was made among.
        warnings: Reasons to doubt the p-values.
        provenance: Versions, the backend, and a digest of the data as tested.
        seed: As given, or a key's data.
        settings: The options of the call.
        remarks: How the input was read, and what the tests allowed for.

    Examples:
        The examples of its methods go on from this one.

        >>> rng = np.random.default_rng(0)
        >>> diets = ["chow", "fat", "fiber"] * 20
        >>> mice = pd.DataFrame({"diet": diets, "age": rng.uniform(8, 20, 60)})
        >>> organs = pd.DataFrame(rng.normal(size=(60, 3)), columns=["heart", "liver", "kidney"])
        >>> organs["liver"] += 3 * (mice["diet"] == "fat")
        >>> report = fmct.analyze(0, mice, organs)
        >>> report.selected
        ['diet']
    """

    def to_csv(self, path: str | Path | None = None) -> str:
        """The table as CSV. Text that a spreadsheet would run as a formula gets a leading `'`.

        Args:
            path: A file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> report.to_csv().split(",")[:3]
            ['predictor', 'statistic', 'pvalue']
        """
        table = self.to_frame().rename(index=spreadsheet_safe)
        table["note"] = table["note"].map(spreadsheet_safe)
        return deliver(table.to_csv(float_format="%.7g", lineterminator="\n"), path)

    def to_json(self, path: str | Path | None = None) -> str:
        """The whole report but the data, in a versioned format that `from_json` reads.

        Args:
            path: A file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> json.loads(report.to_json())["format"]
            'fmct-report'
        """
        document = {
            "results": self._table.reset_index().to_dict("records"),
            **{name: getattr(self, name) for name in _STORED},
        }
        if self._further is not None or self._overall is not None:
            document["overall"] = self.overall.to_dict()
        return deliver(as_json(FORMAT, VERSION, **document), path)

    def to_html(self, path: str | Path | None = None) -> str:
        """One self-contained page: the table, effects, plots, what was read, and the methods.

        Args:
            path: A file to write it to as well.

        Returns:
            The page's text.

        Examples:
            >>> "liver" in report.to_html()
            True
        """
        return deliver(page.as_page(self), path)

    @classmethod
    def from_json(cls, source: str | Path) -> "Report":
        """Read a report that this or any earlier release stored.

        Args:
            source: A file, or JSON text.

        Returns:
            The report. It holds no data, so of the plots only `plot` works.

        Examples:
            >>> Report.from_json(report.to_json()).selected
            ['diet']
        """
        document = read_document(source, FORMAT, VERSION)
        try:
            table = pd.DataFrame(document["results"]).set_index("predictor")
            later = table.filter(regex="^(r2|permanova|spread)")
            table = table.astype(dict.fromkeys([*_FIGURES, *later], float))
            stored = {name: document[name] for name in _STORED}
            return cls(table, **stored, _overall=document.get("overall"))
        except KeyError as error:
            raise ValueError(f"the report is incomplete: it lacks {error}") from None

    def plot(self) -> "Figure":
        """Each predictor's evidence against the selection threshold.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = report.plot()
        """
        return page.drawing("plots").evidence(self)

    def plot_null(self, predictor: Hashable | None = None) -> "Figure":
        """The bootstrap's null draws against the statistic.

        Args:
            predictor: By default, the one with the smallest p-value.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = report.plot_null("diet")
        """
        name, further = self._to_plot(predictor)
        if pd.isna(self._table.loc[name, "pvalue"]):
            raise ValueError(f"{name!r} has no p-value ({self._table.loc[name, 'note']})")
        return page.drawing("plots").null_distribution(self, name, further.null_draws(name))

    def plot_response(self, predictor: Hashable | None = None) -> "Figure":
        """How the response changes with a predictor, in its own space, with nothing adjusted.

        Args:
            predictor: By default, the one with the smallest p-value.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = report.plot_response("diet")
        """
        name, further = self._to_plot(predictor)
        return page.drawing("response_plots").draw(further.observed(name), self._axial)

    def plot_effect(self, name: Hashable | None = None) -> "Figure":
        """`effect(name)` in the response's own terms.

        Of taxa, edges or coordinates, it shows those that `entries(name)` selects.

        Args:
            name: By default, the predictor with the smallest p-value.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = report.plot_effect("diet")
        """
        name, further = self._to_plot(name)
        effect, tests = self._effect(name), None
        # A design can allow a prediction, and no test.
        with suppress(ValueError):
            tests = further.entries_to_show(name)
        drawing = page.drawing("course_plots" if effect.values.nlevels > 1 else "effect_plots")
        return drawing.draw(effect, tests)

    def _to_plot(self, predictor: Hashable | None) -> tuple[Hashable, Questions]:
        if self._further is None:
            raise ValueError("a stored report holds no data to plot; run the analysis again")
        if predictor is None:
            predictor = self._table["pvalue"].fillna(2).idxmin()
        if predictor not in self._table.index:
            raise ValueError(f"{predictor!r} is not among {list(self._table.index[:30])}")
        return predictor, self._further

    def __repr__(self) -> str:
        return render.as_text(self)

    def _repr_html_(self) -> str:
        return render.for_notebook(self)
