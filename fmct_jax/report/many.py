"""The result of `analyze_many`, and its stored form."""

from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from fmct_jax._runtime.escaping import spreadsheet_safe
from fmct_jax.report import many_page
from fmct_jax.report.many_findings import ManyFindings, ranked
from fmct_jax.report.report import Report
from fmct_jax.report.stored import as_json, deliver, read_document

FORMAT, VERSION = "fmct-many", 1
_STORED = ("seed", "settings", "rows", "warnings", "remarks", "provenance")
_FIGURES = ("pvalue", "adjusted", "familywise", "r2")


@dataclass(frozen=True, repr=False, eq=False)
class ManyReport(ManyFindings):
    """What `analyze_many` found. Print it, or use the methods below.

    Attributes:
        rows: The labels of the rows that were `"used"`, `"unlabeled"` and `"left_out"`.
        warnings: Reasons to doubt the p-values.
        provenance: Versions, the backend, and what was adjusted and allowed for.
        seed: As given, or a key's data.
        settings: The options of the call.
        remarks: How the input was read, and what the tests allowed for.

    Examples:
        The examples of its methods go on from this one.

        >>> rng = np.random.default_rng(0)
        >>> mice = pd.DataFrame({"diet": ["chow", "fat"] * 20, "age": rng.uniform(8, 20, 40)})
        >>> genes = pd.DataFrame(rng.normal(size=(40, 3)), columns=["Actb", "Lep", "Gapdh"])
        >>> genes["Lep"] += 3 * (mice["diet"] == "fat")
        >>> found = fmct.analyze_many(0, mice, genes)
        >>> found.selected
        {'diet': ['Lep'], 'age': []}
    """

    @property
    def selected(self) -> dict[Hashable, list[Hashable]]:
        """The selected responses of each term, from the smallest p-value."""
        terms = ranked(self._table).items()
        return {term: rows["response"][rows["selected"]].tolist() for term, rows in terms}

    def to_frame(self) -> pd.DataFrame:
        """The results as a table. The adjustments are over the responses, for each term.

        Returns:
            A row for each response and term.

        Examples:
            >>> found.to_frame().columns.tolist()
            ['response', 'predictor', 'pvalue', 'adjusted', 'familywise', 'selected', 'r2', 'note']
        """
        return self._table.copy()

    def analyze(self, response: Hashable) -> Report:
        """Run `fmct.analyze` on one response, with the same options.

        Args:
            response: Its name.

        Returns:
            Its `Report`. The p-values are those of the whole default test, and allow for no other
            response.

        Examples:
            >>> found.analyze("Lep").selected
            ['diet']
        """
        return self._known(response).analyze(response)

    def to_csv(self, path: str | Path | None = None) -> str:
        """The table as CSV. Text that a spreadsheet would run as a formula gets a leading `'`.

        Args:
            path: A file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> len(found.to_csv().splitlines())
            7
        """
        table = self.to_frame()
        for name in ("response", "predictor", "note"):
            table[name] = table[name].map(spreadsheet_safe)
        return deliver(table.to_csv(index=False, float_format="%.7g", lineterminator="\n"), path)

    def to_html(self, path: str | Path | None = None) -> str:
        """One self-contained page: QQ plots, each term's ranking, and its top responses drawn.

        Args:
            path: A file to write it to as well.

        Returns:
            The page's text.

        Examples:
            >>> "Lep" in found.to_html()
            True
        """
        return deliver(many_page.as_page(self), path)

    def to_json(self, path: str | Path | None = None) -> str:
        """The whole report but the data, in a versioned format that `from_json` reads.

        Args:
            path: A file to write it to as well.

        Returns:
            The text.

        Examples:
            >>> json.loads(found.to_json())["format"]
            'fmct-many'
        """
        stored = {name: getattr(self, name) for name in _STORED}
        return deliver(as_json(FORMAT, VERSION, results=dict(self._table), **stored), path)

    @classmethod
    def from_json(cls, source: str | Path) -> "ManyReport":
        """Read a stored report.

        Args:
            source: A file, or JSON text.

        Returns:
            The report. It has no responses to draw or to analyze.

        Examples:
            >>> ManyReport.from_json(found.to_json()).selected["diet"]
            ['Lep']
        """
        document = read_document(source, FORMAT, VERSION)
        try:
            table = pd.DataFrame(document["results"]).astype(dict.fromkeys(_FIGURES, float))
            return cls(table, **{name: document[name] for name in _STORED})
        except KeyError as error:
            raise ValueError(f"the report is incomplete: it lacks {error}") from None

    def __repr__(self) -> str:
        return many_page.as_text(self)

    def _repr_html_(self) -> str:
        return many_page.for_notebook(self)
