"""The one rule by which the symmetric form treats every jump.

This is the twin of :mod:`.natural`. Let ``e`` be the user's ``dx`` integrand, and ``j`` the jump of
a function on a surface with the outward normal ``n``. Each cell adds

    ρ ∫ e(∇u − j(u) ⊗ n / ρ, ∇v − j(v) ⊗ n / ρ) − e(∇u, ∇v).

On a wall or an interface that is the symmetric interior penalty method, and on a face with a
condition it is Nitsche's method. A ``ds`` integrand ``b`` becomes ``b(u − j(u), v − j(v))``.
"""

from collections.abc import Callable
from typing import Any, Protocol

from dolfinx import fem

from ..._extension.points import CellPoints
from ..._pointwise import ACROSS, Across, Jet, Program, Terminals, Values
from ..._support.arrays import Array
from .extended import JUMP
from .limits import with_limits
from .steps import Coefficients

Combination = dict[Jet, Values]
"""A linear combination of the jets of a test or trial function."""


class Jumps(Protocol):
    """The jumps ``j`` at the points of one batch."""

    points: CellPoints
    terminals: Terminals

    def of_argument(self, number: int, component: int) -> Combination:
        """Return the jump of a component of the test function (0) or the trial function (1)."""

    def of_function(self, u: fem.Function, component: int) -> Values:
        """Return the jump of a component of a known function that has one."""

    def has_jump(self, u: object, component: int) -> bool:
        """Return whether a terminal is a function whose component has a jump."""

    def bond(self, u: fem.Function | int, component: int) -> dict[int, Values]:
        """Return a row of the projector on what is continuous across the cut, by component."""


def shifted_gradients(program: Program, jumps: Jumps, rho: Array) -> Coefficients:
    """Return the coefficients of ``ρ (e(shifted gradients) − e(gradients))``.

    ``rho`` has the shape ``(items, 1)``.
    """
    points = jumps.points
    assert points.normal is not None
    slope = -points.normal / rho

    def is_shifted(terminal: Any, component: int, derivative: tuple[int, ...]) -> bool:
        return len(derivative) == 1 and jumps.has_jump(terminal, component)

    def shifted(terminal: Any, component: int, derivative: tuple[int, ...]) -> Values:
        value = jumps.terminals(terminal, component, derivative)
        if not is_shifted(terminal, component, derivative):
            return value
        return value + jumps.of_function(terminal, component) * slope[derivative[0]]

    def change(jet: Jet) -> Combination:
        if len(jet.derivative) != 1 or jet.number not in (0, 1):
            return {}
        jump = jumps.of_argument(jet.number, jet.component)
        return {part: factor * slope[jet.derivative[0]] for part, factor in jump.items()}

    changed = program.depending_on(is_shifted)
    needed = program.only(lambda key: key in changed or any(map(change, key)))
    values = with_limits(needed, points, shifted)
    before = with_limits(program.only(changed.__contains__), points, jumps.terminals)
    differences = {key: rho * (values[key] - before[key]) for key in before}
    return added(_changes({key: rho * value for key, value in values.items()}, change), differences)


def shifted_values(program: Program, jumps: Jumps) -> Coefficients:
    """Return the coefficients of ``b(u − j(u), v − j(v))``.

    On an interface, both sides get the same value in the directions that are continuous.
    """

    def shifted(terminal: Any, component: int, derivative: tuple[int, ...]) -> Values:
        if isinstance(terminal, Across) and not derivative:
            u = terminal.terminal
            bond = jumps.bond(u, component) if jumps.has_jump(u, component) else {}
            value = jumps.terminals(terminal, component, ())
            for c, factor in bond.items():
                value = value + factor * (
                    jumps.terminals(u, c, ()) - jumps.terminals(terminal, c, ())
                )
            return value - jumps.of_function(u, component) if bond else value
        value = jumps.terminals(terminal, component, derivative)
        if derivative or not jumps.has_jump(terminal, component):
            return value
        return value - jumps.of_function(terminal, component)

    def change(jet: Jet) -> Combination:
        is_across = jet.number == ACROSS[1]
        bond = jumps.bond(1, jet.component) if is_across else {}
        if jet.derivative or (is_across and not bond):
            return {}
        jump = jumps.of_argument(min(jet.number, 1), jet.component)
        minus_jump = {part: -factor for part, factor in jump.items()}
        return added(minus_jump, {Jet(JUMP[1], c, ()): factor for c, factor in bond.items()})

    values = with_limits(program, jumps.points, shifted)
    return added(values, _changes(values, change))


def _changes(values: Coefficients, change: Callable[[Jet], Combination]) -> Coefficients:
    """Return what is added to the coefficients if each jet is replaced by ``jet + change(jet)``."""
    changes: Coefficients = {}
    for position in range(len(next(iter(values), ()))):
        found: dict[Jet, Combination] = {}
        for key, value in added(values, changes).items():
            if (jet := key[position]) not in found:
                found[jet] = change(jet)
            for part, factor in found[jet].items():
                new = (*key[:position], part, *key[position + 1 :])
                changes[new] = changes[new] + factor * value if new in changes else factor * value
    return changes


def added(a: dict, b: dict) -> dict:
    """Add two dicts, key by key."""
    return a | b | {key: a[key] + b[key] for key in a if key in b}
