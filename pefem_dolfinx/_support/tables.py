"""Tables that print as text and show as HTML."""

from html import escape


class Tabular:
    """Gives both displays to a class that has :meth:`_table`."""

    def _table(self) -> list[list[str]]:
        """The cells, line by line, beginning with the headings."""
        raise NotImplementedError

    def __repr__(self) -> str:
        table = self._table()
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in table)

    def _repr_html_(self) -> str:
        lines = (
            "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line)
            for i, line in enumerate(self._table())
            for tag in ["td" if i else "th"]
        )
        return "<table>" + "".join(f"<tr>{line}</tr>" for line in lines) + "</table>"
