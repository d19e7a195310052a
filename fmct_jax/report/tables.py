"""A table of text cells, for a terminal or a page. Users' text stays text in both."""

import io
import textwrap
from collections.abc import Collection, Sequence
from functools import cache
from typing import Any, NamedTuple

from fmct_jax._runtime.escaping import printable


class Row(NamedTuple):
    cells: Sequence[Any]
    note: str = ""
    bold: bool = False


class Table(NamedTuple):
    header: Sequence[str]
    rows: Sequence[Row]
    numeric: Collection[int] = ()
    """The columns that are aligned to the right."""

    def __str__(self) -> str:
        """Without the notes, which would make each line wrap."""
        from rich import box, console, table, text

        rule = box.Box("    \n    \n -- \n" + "    \n" * 5, ascii=True)
        grid = table.Table(box=rule, show_edge=False, padding=(0, 1, 0, 0), pad_edge=False)
        for k, name in enumerate(self.header):
            grid.add_column(text.Text(name), justify="right" if k in self.numeric else "left")
        for row in self.rows:
            grid.add_row(*(text.Text(printable(cell)) for cell in row.cells))
        plain: dict[str, Any] = {"color_system": None, "force_jupyter": False, "safe_box": False}
        console.Console(file=(out := io.StringIO()), width=10**6, **plain).print(grid)
        header, dashes, *lines = (line.rstrip() for line in out.getvalue().splitlines())
        return "\n".join([header, dashes[: len(header)], *lines])

    def notes(self) -> str:
        """For below the table. Rows with the same note share a line."""
        names: dict[str, list[str]] = {}
        for row in (row for row in self.rows if row.note):
            names.setdefault(row.note, []).append(str(row.cells[0]))
        lines = [wrapped(f"- {', '.join(own)}: {note}.", "  ") for note, own in names.items()]
        return "\n".join(["Notes:", *lines]) if lines else ""


def wrapped(text: str, indent: str = "") -> str:
    """Never within a word, so that a name or a flag can be copied."""
    return textwrap.fill(
        printable(text),
        96,
        subsequent_indent=indent,
        break_on_hyphens=False,
        break_long_words=False,
    )


def as_html(template: str, **values: Any) -> str:
    """From a file in `templates`."""
    return _templates().get_template(template).render(**values)


@cache
def _templates() -> Any:
    import jinja2

    return jinja2.Environment(
        loader=jinja2.PackageLoader("fmct_jax.report"),
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        keep_trailing_newline=True,
    )
