"""PETSc options that apply to one problem only."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

from petsc4py import PETSc


class Options:
    """The PETSc options of one problem.

    The ``given`` options override those of the command line, which override :attr:`defaults`. PETSc
    reads the options of inner solvers only when it sets them up, so the options are put into its
    database for each solve, not just at construction. As in PETSc, the case of names is ignored.

    Attributes:
        from_object: The options that stand for settings which the user has made on the solver.
    """

    def __init__(self, prefix: str, given: Mapping[str, object] | None) -> None:
        if not isinstance(prefix, str) or not prefix:
            raise ValueError(
                f'petsc_options_prefix must be a non-empty string such as "heat_", not {prefix!r}.'
            )
        self.prefix = prefix
        self.defaults: dict[str, object] = {}
        self.from_object: set[str] = set()
        self._applied_defaults: set[str] = set()  # those now in PETSc's database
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
        """Return the user's value for an option, or ``None`` if it is unset or only a default."""
        if key in self._given:
            return str(self._given[key])
        database = PETSc.Options(self.prefix)
        if key not in database or key in self._applied_defaults | self._dropped:
            return None
        return database.getString(key, "")

    def inner(self, prefix: str) -> "Options":
        """Return the options of an inner solver, whose prefix is this one plus ``prefix``."""
        given = {key: value for key, value in self._given.items() if key.startswith(prefix)}
        inner = {key.removeprefix(prefix): value for key, value in given.items()}
        return Options(self.prefix + prefix, inner)

    def has_any(self, *keys: str) -> bool:
        """Return whether the user has set any of these options."""
        return any(self.chosen(key) is not None for key in keys)

    def any_under(self, *beginnings: str) -> bool:
        """Return whether the user has set any option whose name begins with one of these."""
        return any(key.startswith(beginnings) for key in self.starting_with(self.prefix))

    def flag(self, key: str) -> bool:
        """Return whether the user has switched a Boolean option on."""
        value = self.chosen(key)
        return value is not None and value.lower() not in ("0", "false", "no", "off")

    def starting_with(self, prefix: str) -> dict[str, str]:
        """Return the user's options whose full names start with ``prefix``.

        ``prefix`` includes the problem's own prefix. The keys of the result are the rest of each
        name, in lower case.
        """
        given = {self.prefix + key: value for key, value in self._given.items()}
        not_the_users = self._applied_defaults | self._dropped
        return {
            key[len(prefix) :].lower(): str(value)
            for key, value in (PETSc.Options().getAll() | given).items()
            if key.lower().startswith(prefix.lower())
            and key[len(self.prefix) :].lower() not in not_the_users
        }

    @contextmanager
    def applied(self) -> Iterator[None]:
        """Put the options into PETSc's database within this context, and restore it afterwards."""
        database = PETSc.Options(self.prefix)
        defaults = {
            key: value
            for key, value in self.defaults.items()
            if key not in database or key in self._dropped | self._applied_defaults
        }
        values = defaults | self._given
        touched = values.keys() | self._dropped
        before = {key: database.getString(key, "") for key in touched if key in database}
        added = defaults.keys() - self._given.keys() - self._applied_defaults
        try:
            self._applied_defaults |= added
            for key in self._dropped:
                del database[key]
            for key, value in values.items():
                database[key] = _for_petsc(value)
            yield
        finally:
            self._applied_defaults -= added
            for key in values.keys() - before.keys():
                del database[key]
            for key, value in before.items():
                database[key] = value or None
                database.getString(key, "")  # otherwise PETSc would report it as unused


def _for_petsc(value: object) -> object:
    """Format a complex value for PETSc, which cannot read Python's notation."""
    return f"{value.real:.17g}{value.imag:+.17g}i" if isinstance(value, complex) else value
