"""PETSc options that apply to one problem only."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


class Options:
    """The user's options over those of the command line, over our defaults.

    PETSc reads the options of inner solvers only when it sets them up, so the options are put into
    its database for each solve, not just at construction. Like PETSc, we ignore the case of names.
    """

    def __init__(self, prefix: str, given: Mapping[str, object] | None) -> None:
        if not isinstance(prefix, str) or not prefix:
            raise ValueError('petsc_options_prefix must be a name such as "heat_".')
        self.prefix = prefix
        self.defaults: dict[str, object] = {}
        self._lent: set[str] = set()  # the defaults that are in the database just now
        self._given = {key.lstrip("-").lower(): value for key, value in (given or {}).items()}
        self._dropped: set[str] = set()

    def replace(self, key: str, value: object) -> None:
        """Act as if the user had given this value."""
        self._given[key] = value
        self._dropped.discard(key)

    def drop(self, key: str) -> None:
        """Act as if the user had not given this option."""
        self._given.pop(key, None)
        self._dropped.add(key)

    def rename(self, key: str, new: str) -> None:
        """Act as if the user had given this option under another name."""
        self.replace(new, self._given[key] if key in self._given else self.chosen(key) or None)
        self.drop(key)

    def chosen(self, key: str) -> str | None:
        """The user's value for an option, if there is one."""
        if key in self._given:
            return str(self._given[key])
        database = PETSc.Options(self.prefix)
        if key not in database or key in self._lent | self._dropped:
            return None
        return database.getString(key, "")

    def flag(self, key: str) -> bool:
        """Whether the user has switched an option on."""
        value = self.chosen(key)
        return value is not None and value.lower() not in ("0", "false", "no", "off")

    def starting_with(self, prefix: str) -> dict[str, str]:
        """The user's options under a full prefix, by the rest of their names in lower case."""
        given = {self.prefix + key: value for key, value in self._given.items()}
        not_the_users = self._lent | self._dropped
        return {
            key[len(prefix) :].lower(): str(value)
            for key, value in (PETSc.Options().getAll() | given).items()
            if key.lower().startswith(prefix.lower())
            and key[len(self.prefix) :].lower() not in not_the_users
        }

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options into PETSc's database, and afterwards leave it as it was."""
        database = PETSc.Options(self.prefix)
        defaults = {
            key: value
            for key, value in self.defaults.items()
            if key not in database or key in self._dropped
        }
        values = defaults | self._given
        touched = values.keys() | self._dropped
        before = {key: database.getString(key, "") for key in touched if key in database}
        lent = defaults.keys() - self._given.keys() - self._lent
        try:
            self._lent |= lent
            for key in self._dropped:
                del database[key]
            for key, value in values.items():
                database[key] = _for_petsc(value)
            yield
        finally:
            self._lent -= lent
            for key in values.keys() - before.keys():
                del database[key]
            for key, value in before.items():
                database[key] = value or None
                database.getString(key, "")  # or PETSc would report it as unused


def _for_petsc(value: object) -> object:
    """PETSc cannot read a complex number as Python prints it."""
    return f"{value.real:.17g}{value.imag:+.17g}i" if isinstance(value, complex) else value
