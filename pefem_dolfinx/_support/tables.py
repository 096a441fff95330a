"""Short lists, and tables that print as text and display as HTML in Jupyter."""

from html import escape


class Tabular:
    """A base class that provides text and HTML output for a class that defines :meth:`_table`."""

    def _table(self) -> list[list[str]]:
        """Return the rows of the table as lists of strings. The first row has the headings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._table())

    def _repr_html_(self) -> str:
        headings, *body = self._table()
        lines = [_html_line("th", headings), *(_html_line("td", line) for line in body)]
        return f"<table>{''.join(lines)}</table>"


def as_text(table: list[list[str]]) -> str:
    """Format the rows of a table as text with aligned columns."""
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)


def first_few(names: list[str], count: int) -> str:
    """List the first ``count`` names, and say how many more there are."""
    rest = f" and {len(names) - count} more" if len(names) > count else ""
    return ", ".join(names[:count]) + rest


def _html_line(tag: str, cells: list[str]) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"
