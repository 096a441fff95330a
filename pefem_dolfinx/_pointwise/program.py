"""A UFL expression that is compiled once and can then be evaluated at any points."""

from collections.abc import Callable, Container
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np
import ufl
from ufl import classes as c
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.algorithms.apply_restrictions import apply_restrictions

from .affine import affine_parts
from .factorise import ACROSS, LITERAL, TERMINAL, Across, Graph, Jet, Key, Node
from .normal import differentiated_normal, refuse_curvature
from .operations import OPERATIONS, Operation, Values
from .strong import strong_residual

__all__ = ["ACROSS", "Across", "Jet", "Key", "Program", "Terminals", "Values"]

Terminals = Callable[[c.Terminal, int, tuple[int, ...]], Values]
"""A callback that evaluates ``(terminal, flat component, derivative)`` at the points."""

Name = TypeVar("Name")


class Denominator(NamedTuple):
    """A node that a program divides by, and whether it does so only inside conditionals."""

    node: int
    in_conditional: bool


class _Instruction(NamedTuple):
    """One node of the graph, prepared for evaluation.

    Attributes:
        number: The number of the node.
        operation: The function to apply, or ``None`` for a terminal.
        operands: The numbers of the operands. For a terminal, the arguments of the
            :data:`Terminals` callback.
        last_used: The nodes whose values are no longer needed after this instruction.
    """

    number: int
    operation: Operation | None
    operands: tuple
    last_used: list[int]


class Program(Generic[Name]):
    """A graph of scalar operations with named outputs, compiled from a UFL expression.

    Attributes:
        outputs: The graph node of each output, by name. For an integrand, a name is a ``Key`` of
            test and trial derivatives. For a plain expression, it is the index of a flat component.
        source: The integrand that the program was compiled from, if any, with its derivatives
            expanded.
    """

    def __init__(
        self, nodes: list[Node], outputs: dict[Name, int], source: c.Expr | None = None
    ) -> None:
        self._nodes = nodes
        self.outputs = outputs
        self.source = source
        # Traverse the graph backwards, to drop the nodes that no output needs and to find the last
        # use of each value.
        needed = set(outputs.values())
        # Each step is a node to evaluate, and the nodes whose values can be freed after it.
        self._steps: list[tuple[int, list[int]]] = []
        for number in reversed(range(len(nodes))):
            if number in needed:
                kind, *operands = nodes[number]
                last_used = set() if kind in (LITERAL, TERMINAL) else set(operands) - needed
                needed |= last_used
                self._steps.append((number, list(last_used)))
        self._steps.reverse()

    @staticmethod
    def of_integrand(integrand: c.Expr, side: str | None = None) -> "Program[Key]":
        """Compile an integrand into the coefficient of each product of test and trial derivatives.

        The integrand of a ``dS`` integral is evaluated from the given ``side``. Terminals that are
        restricted to the other side are wrapped in :class:`Across`.
        """
        graph = Graph(side=side)
        integrand = _lowered(integrand, partial(Program.of_integrand, side=side))
        if side is not None:
            defaults = dict.fromkeys(ufl.domain.extract_domains(integrand), "+")
            integrand = apply_restrictions(integrand, default_restrictions=defaults)
        return Program(graph.nodes, graph.factors(integrand, (), {}), integrand)

    @staticmethod
    def of_expression(expression: c.Expr) -> "Program[int]":
        """Compile an expression that has no test or trial function.

        The outputs are its flat components. Components that are identically zero are omitted.
        """
        graph = Graph()
        expression = _lowered(expression, Program.of_expression)
        parts = [graph.factors(expression, i, {}) for i in np.ndindex(expression.ufl_shape)]
        if any(key for part in parts for key in part):
            raise ValueError(
                "The expression contains a test or trial function, which has no value. Use a "
                "Function in its place."
            )
        return Program(graph.nodes, {i: part[()] for i, part in enumerate(parts) if part})

    @property
    def terminals(self) -> list[c.Terminal]:
        """The UFL terminals that the outputs depend on."""
        return [self._nodes[i][1] for i, _ in self._steps if self._nodes[i][0] == TERMINAL]

    @property
    def differentiated(self) -> dict[c.Terminal, set[int]]:
        """The terminals that the outputs differentiate, each with its differentiated components."""
        found: dict[c.Terminal, set[int]] = {}
        for kind, *operands in (self._nodes[i] for i, _ in self._steps):
            if kind == TERMINAL and operands[2]:
                found.setdefault(operands[0], set()).add(operands[1])
        return found

    @property
    def crosses(self) -> bool:
        """Whether the integrand uses the trial function or a terminal from across the facet."""
        jets = (jet for key in self.outputs if isinstance(key, tuple) for jet in key)
        trial = any(jet.number == ACROSS[1] for jet in jets)
        return trial or any(isinstance(terminal, Across) for terminal in self.terminals)

    @cached_property
    def denominators(self) -> "Program[Denominator]":
        """The program of the denominators that depend on the coordinates, such as a radius."""
        spatial: set[int] = set()
        for number, _ in self._steps:
            kind, *operands = self._nodes[number]
            is_coordinate = isinstance(operands[0], c.SpatialCoordinate)
            if is_coordinate or (kind not in (LITERAL, TERMINAL) and spatial & set(operands)):
                spatial.add(number)
        unconditional = set(self.outputs.values())
        found = {}
        for number, _ in reversed(self._steps):
            kind, *operands = self._nodes[number]
            if number in unconditional and kind not in (LITERAL, TERMINAL, c.Conditional):
                unconditional.update(operands)
            if (divisor := self._divisor(number)) in spatial:
                found[Denominator(divisor, number not in unconditional)] = divisor
        return Program(self._nodes, found)

    def _divisor(self, number: int) -> int:
        """Return the denominator of a quotient or the base of a negative power, or else -1."""
        kind, *operands = self._nodes[number]
        if kind is c.Power:
            exponent = self._nodes[operands[1]]
            return operands[0] if exponent[0] == LITERAL and exponent[1].real < 0 else -1
        return operands[1] if kind is c.Division else -1

    def only(self, wanted: Callable[[Name], object]) -> "Program[Name]":
        """Return the program restricted to the outputs for which ``wanted(name)`` is true."""
        outputs = {k: node for k, node in self.outputs.items() if wanted(k)}
        return Program(self._nodes, outputs, self.source)

    def depending_on(
        self, matters: Callable[[c.Terminal, int, tuple[int, ...]], object]
    ) -> set[Name]:
        """Return the outputs that depend on a terminal, component and derivative that matter."""
        found: set[int] = set()
        for number, _ in self._steps:
            kind, *operands = self._nodes[number]
            if matters(*operands) if kind == TERMINAL else kind != LITERAL and found & {*operands}:
                found.add(number)
        return {name for name, node in self.outputs.items() if node in found}

    def strong_residual(self: "Program[Key]") -> "Program[Key]":
        """Return the program of ``(s − div σ)·v``, given this program of ``σ:∇v + s·v``."""
        graph = Graph(self._nodes)
        return Program(graph.nodes, strong_residual(graph, self.outputs))

    def affine_in(
        self: "Program[Key]", variables: Container[c.Terminal], *, real: bool
    ) -> "dict[c.Terminal | None, Program[Key]] | None":
        """Split the integrand of a linear form into programs, as :func:`affine_parts` does.

        Returns ``None`` if the integrand is not affine in the ``variables``.
        """
        graph = Graph(self._nodes)
        parts = affine_parts(graph, self.outputs, variables, real=real)
        return None if parts is None else {u: Program(graph.nodes, on) for u, on in parts.items()}

    def __call__(self, terminals: Terminals) -> dict[Name, Values]:
        """Evaluate the outputs, as numbers or as arrays that broadcast against the points."""
        values = self._literals.copy()
        with np.errstate(all="ignore"):  # a conditional also evaluates the branch that it discards
            for number, operation, operands, last_used in self._instructions:
                if operation is None:
                    values[number] = terminals(*operands)
                elif len(operands) == 2:  # most nodes; a list would double their time
                    values[number] = operation(values[operands[0]], values[operands[1]])
                else:
                    values[number] = operation(*[values[i] for i in operands])
                for i in last_used:
                    del values[i]
        return {name: values[node] for name, node in self.outputs.items()}

    @cached_property
    def _literals(self) -> dict[int, Values]:
        return {i: self._nodes[i][1] for i, _ in self._steps if self._nodes[i][0] == LITERAL}

    @cached_property
    def _instructions(self) -> list[_Instruction]:
        found = []
        for number, last_used in self._steps:
            kind, *operands = self._nodes[number]
            if kind != LITERAL:  # a kind that is not a UFL operator is itself the function to call
                operation = None if kind == TERMINAL else OPERATIONS.get(kind) or kind
                found.append(_Instruction(number, operation, tuple(operands), last_used))
        return found


def _lowered(expression: c.Expr, compile: Callable[[c.Expr], Program]) -> c.Expr:
    """Rewrite an expression in index notation, with derivatives applied to terminals only."""
    expression = apply_algebra_lowering(ufl.as_ufl(expression))
    if (normal := differentiated_normal(expression)) is not None:
        refuse_curvature(expression, normal, compile)
    return apply_derivatives(expression)
