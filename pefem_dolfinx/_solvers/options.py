"""PETSc options that apply to one problem only."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from petsc4py import PETSc


class Options:
    """The user's options over those of the command line, over our defaults.

    PETSc reads the options of inner solvers only when it sets them up, so the options are put into
    its database for each solve, not just at construction.
    """

    def __init__(self, prefix: str, given: Mapping[str, Any] | None) -> None:
        if not isinstance(prefix, str) or not prefix:
            raise ValueError('petsc_options_prefix must be a name such as "heat_".')
        self.prefix = prefix
        self.defaults: dict[str, Any] = {}
        self._lent: set[str] = set()  # the defaults that are in the database just now
        self._given = {key.lstrip("-"): value for key, value in (given or {}).items()}

    def chosen(self, key: str) -> str | None:
        """The user's value for an option, if there is one."""
        if key in self._given:
            return str(self._given[key])
        database = PETSc.Options(self.prefix)
        return database.getString(key, "") if key in database and key not in self._lent else None

    def flag(self, key: str) -> bool:
        """Whether the user has switched an option on."""
        value = self.chosen(key)
        return value is not None and value.lower() not in ("0", "false", "no", "off")

    def starting_with(self, prefix: str) -> dict[str, str]:
        """The user's options under a full prefix, by the rest of their names in lower case."""
        given = {self.prefix + key: value for key, value in self._given.items()}
        return {
            key[len(prefix) :].lower(): str(value)
            for key, value in (PETSc.Options().getAll() | given).items()
            if key.lower().startswith(prefix.lower()) and key[len(self.prefix) :] not in self._lent
        }

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options into PETSc's database, and afterwards leave it as it was."""
        database = PETSc.Options(self.prefix)
        values = {k: v for k, v in self.defaults.items() if k not in database} | self._given
        before = {key: database.getString(key, "") for key in values if key in database}
        lent = values.keys() - self._given.keys()
        try:
            self._lent |= lent
            for key, value in values.items():
                database[key] = value
            yield
        finally:
            self._lent -= lent
            for key in values:
                del database[key]
            for key, value in before.items():
                database[key] = value or None
                database.getString(key, "")  # or PETSc would report it as unused
