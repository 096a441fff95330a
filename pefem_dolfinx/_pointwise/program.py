"""A UFL expression, prepared once and then evaluated at any points."""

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
"""Gives the values of ``(terminal, flat component, derivative)`` at the points."""

Name = TypeVar("Name")


class _Instruction(NamedTuple):
    """One node, ready to run. Without an operation it is a terminal, and those are its operands."""

    number: int
    operation: Operation | None
    operands: tuple
    last_used: list[int]


class Program(Generic[Name]):
    """Named scalar results of a UFL expression.

    Attributes:
        outputs: For an integrand, the names are the keys of its test and trial derivatives. For a
            plain expression they are its flat components.
        source: The integrand that it was made of, if any, with its derivatives expanded.
    """

    def __init__(
        self, nodes: list[Node], outputs: dict[Name, int], source: c.Expr | None = None
    ) -> None:
        self._nodes = nodes
        self.outputs = outputs
        self.source = source
        # Walk backwards, to drop what no output needs and to find each value's last use.
        needed = set(outputs.values())
        self._steps: list[tuple[int, list[int]]] = []  # a node, and those to forget after it
        for number in reversed(range(len(nodes))):
            if number in needed:
                kind, *operands = nodes[number]
                last_used = set() if kind in (LITERAL, TERMINAL) else set(operands) - needed
                needed |= last_used
                self._steps.append((number, list(last_used)))
        self._steps.reverse()

    @staticmethod
    def of_integrand(integrand: c.Expr, side: str | None = None) -> "Program[Key]":
        """The coefficient of each product of test and trial derivatives.

        That of a ``dS`` integral is seen from one ``side``, and has the rest :class:`Across`.
        """
        graph = Graph(side=side)
        integrand = _lowered(integrand, partial(Program.of_integrand, side=side))
        if side is not None:
            defaults = dict.fromkeys(ufl.domain.extract_domains(integrand), "+")
            integrand = apply_restrictions(integrand, default_restrictions=defaults)
        return Program(graph.nodes, graph.factors(integrand, (), {}), integrand)

    @staticmethod
    def of_expression(expression: c.Expr) -> "Program[int]":
        """The components of an expression without arguments. Those that are zero are left out."""
        graph = Graph()
        expression = _lowered(expression, Program.of_expression)
        parts = [graph.factors(expression, i, {}) for i in np.ndindex(expression.ufl_shape)]
        if any(key for part in parts for key in part):
            raise ValueError(
                "The expression holds a test or trial function, which has no value. "
                "Use a Function in its place."
            )
        return Program(graph.nodes, {i: part[()] for i, part in enumerate(parts) if part})

    @property
    def terminals(self) -> list[c.Terminal]:
        """The UFL terminals that the outputs depend on."""
        return [self._nodes[i][1] for i, _ in self._steps if self._nodes[i][0] == TERMINAL]

    @property
    def differentiated(self) -> dict[c.Terminal, set[int]]:
        """The terminals whose derivatives the outputs depend on, with those flat components."""
        found: dict[c.Terminal, set[int]] = {}
        for kind, *operands in (self._nodes[i] for i, _ in self._steps):
            if kind == TERMINAL and operands[2]:
                found.setdefault(operands[0], set()).add(operands[1])
        return found

    @property
    def crosses(self) -> bool:
        """Whether an integrand needs the trial function, or anything else, from the other side."""
        jets = (jet for key in self.outputs if isinstance(key, tuple) for jet in key)
        trial = any(jet.number == ACROSS[1] for jet in jets)
        return trial or any(isinstance(terminal, Across) for terminal in self.terminals)

    def only(self, wanted: Callable[[Name], object]) -> "Program[Name]":
        """The program for the outputs whose name is ``wanted``."""
        outputs = {k: node for k, node in self.outputs.items() if wanted(k)}
        return Program(self._nodes, outputs, self.source)

    def strong_residual(self: "Program[Key]") -> "Program[Key]":
        """For the integrand ``σ:∇v + s·v``, the program of ``(s − div σ)·v``."""
        graph = Graph(self._nodes)
        return Program(graph.nodes, strong_residual(graph, self.outputs))

    def affine_in(
        self: "Program[Key]", variables: Container[c.Terminal], *, real: bool
    ) -> "dict[c.Terminal | None, Program[Key]] | None":
        """For a linear form's integrand, the programs of :func:`affine_parts`."""
        graph = Graph(self._nodes)
        parts = affine_parts(graph, self.outputs, variables, real=real)
        return None if parts is None else {u: Program(graph.nodes, on) for u, on in parts.items()}

    def __call__(self, terminals: Terminals) -> dict[Name, Values]:
        """The outputs: numbers, or arrays that broadcast against the points."""
        values = self._literals.copy()
        with np.errstate(all="ignore"):  # a conditional computes the branch that it drops too
            for number, operation, operands, last_used in self._instructions:
                if operation is None:
                    values[number] = terminals(*operands)
                elif len(operands) == 2:  # nearly all, for which a list would double the time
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
            if kind != LITERAL:  # an operation that is no UFL operator is its own function
                operation = None if kind == TERMINAL else OPERATIONS.get(kind) or kind
                found.append(_Instruction(number, operation, tuple(operands), last_used))
        return found


def _lowered(expression: c.Expr, compile: Callable[[c.Expr], Program]) -> c.Expr:
    """Index notation, with derivatives on the terminals alone."""
    expression = apply_algebra_lowering(ufl.as_ufl(expression))
    if (normal := differentiated_normal(expression)) is not None:
        refuse_curvature(expression, normal, compile)
    return apply_derivatives(expression)
