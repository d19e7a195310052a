"""What a report on many responses holds. Its page reads this, and `ManyReport` adds the methods."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from fmct_jax.report import page
from fmct_jax.report.findings import Observed
from fmct_jax.report.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Responses(Protocol):
    def analyze(self, name: Hashable) -> Report: ...
    def observed(self, name: Hashable, term: Hashable) -> Observed: ...


@dataclass(frozen=True, repr=False, eq=False)
class ManyFindings:
    _table: pd.DataFrame
    seed: Any
    settings: dict[str, Any]
    rows: dict[str, list[str]]
    warnings: list[str]
    remarks: list[str]
    provenance: dict[str, Any]
    _responses: Responses | None = None

    def plot(self) -> "Figure":
        """A QQ plot of each term's p-values.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = found.plot()
        """
        return page.drawing("many_plots").quantiles(ranked(self._table))

    def plot_response(self, response: Hashable, predictor: Hashable | None = None) -> "Figure":
        """One response by a term, with nothing adjusted.

        Args:
            response: Its name.
            predictor: By default, the term with its smallest p-value.

        Returns:
            A matplotlib figure. It needs the `plot` extra.

        Examples:
            >>> figure = found.plot_response("Lep")
        """
        responses, rows = self._known(response), self._table[self._table["response"] == response]
        terms = rows.sort_values("pvalue", kind="stable")["predictor"].tolist()
        if predictor is not None and predictor not in terms:
            raise ValueError(f"{predictor!r} is not among {terms[:30]}")
        observed = responses.observed(response, terms[0] if predictor is None else predictor)
        axial = self.settings["form"] == "axial"
        return page.drawing("response_plots").draw(observed, axial, response)

    def _known(self, response: Hashable) -> Responses:
        if self._responses is None:
            raise ValueError("a stored report holds no data; run the analysis again")
        if not (self._table["response"] == response).any():
            raise ValueError(f"{response!r} is not among the responses")
        return self._responses


def ranked(table: pd.DataFrame) -> dict[Hashable, pd.DataFrame]:
    """Each term's rows, from the smallest p-value."""
    terms = table.groupby("predictor", sort=False)
    return {term: rows.sort_values("pvalue", kind="stable") for term, rows in terms}
