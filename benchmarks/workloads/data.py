"""The workloads' parameters and exact solutions, in terms that UFL and NGSolve share.

``math`` has cos, sin and exp, ``x`` holds the coordinates, and a vector is a list.
"""

import numpy as np

from benchmarks.harness.cases import displacement, scalar_solution

K = 3
TOLERANCE = 1e-8  # of the peers' iterations; ours keeps its defaults
LOAD_DEGREE = 2 * K - 1
MATERIAL_DEGREE = 2 * K  # for the variable coefficient and the neo-Hookean stress
LAMBDA = 1.5  # Lamé's first parameter. The shear modulus is 1, so ν = 0.3.
STIFF_LAMBDA = 499.0  # ν = 0.499
STEPS, DT = 50, 0.02
MODES = 6


def _scalar(math, x):
    """Poisson's solution ``u``, its gradient, and ``-Δu``."""
    u, factor = scalar_solution(math, x)
    (cx, cy), (sx, sy) = ([f(3 * x[i]) for i in (0, 1)] for f in (math.cos, math.sin))
    growth = -3 * math.exp(x[2] / 2)
    return u, [growth * sx * cy, growth * cx * sy, u / 2], factor * u


def poisson(math, x):
    """``u`` and ``-Δu``."""
    u, _, load = _scalar(math, x)
    return u, load


def coefficient(math, x):
    """``u``, ``-div(κ grad u)`` and ``κ``."""
    u, du, load = _scalar(math, x)
    phase = 2 * x[0] + x[1] * x[2]
    kappa = 2 + math.sin(phase)
    return u, kappa * load - math.cos(phase) * (2 * du[0] + x[2] * du[1] + x[1] * du[2]), kappa


def convection(math, x):
    """``u``, ``-Δu + b · grad u`` and the rotation ``b``."""
    u, du, load = _scalar(math, x)
    advection = [-200 * x[1], 200 * x[0], 0]
    return u, load + advection[0] * du[0] + advection[1] * du[1], advection


def elasticity(math, x):
    """``u`` and the body force. As ``div u = 0``, they hold for any Poisson's ratio."""
    u = displacement(math, x, 0.5)
    return u, [8 * component for component in u]


def stokes(math, x):
    """The velocity ``u`` and ``-Δu + grad p``, for ``p = sin(x + 2y + z)``."""
    u, force = elasticity(math, x)
    slope = math.cos(x[0] + 2 * x[1] + x[2])
    return u, [f + weight * slope for f, weight in zip(force, (1, 2, 1), strict=True)]


def twist(math, x, angle=0.4):
    """``u`` and the body force of a disk or ball whose shells turn about z by ``angle (1 - r²)``.

    The stress is ``F - F⁻ᵀ + λ ln J F⁻ᵀ``. The twist keeps volumes, so the force is ``-Δu``.
    """
    r2 = sum(x[i] * x[i] for i in range(len(x)))
    c, s = math.cos(angle * (1 - r2)), math.sin(angle * (1 - r2))
    X, Y = c * x[0] - s * x[1], s * x[0] + c * x[1]
    outward, around = 4 * angle**2 * r2, (2 * len(x) + 4) * angle
    return [X - x[0], Y - x[1], 0], [outward * X - around * Y, outward * Y + around * X, 0]


def hot_spot(math, x, t):
    """``u`` and the source of a Gaussian that circles the origin, in 2D or 3D.

    The source has the difference quotient of implicit Euler, so there is no error in time. No few
    functions span the solutions, so earlier steps give a good guess but never the answer.
    """

    def at(t):
        centre = [0.5 * math.cos(3 * t), 0.5 * math.sin(3 * t), 0]
        r2 = sum((x[i] - centre[i]) * (x[i] - centre[i]) for i in range(len(x)))
        return math.exp(-3 * r2), r2

    (u, r2), (before, _) = at(t), at(t - DT)
    return u, (u - before) / DT + (6 * len(x) - 36 * r2) * u


def eigenvalue_error(values):
    """The largest relative error in the six lowest eigenvalues of the clamped elastic ball.

    They are the spheroidal and the torsional mode of degree 1, three times each.
    """
    from scipy.optimize import brentq
    from scipy.special import spherical_jn as j

    def spheroidal(shear):
        pressure = shear / (LAMBDA + 2) ** 0.5
        return 2 * j(2, pressure) * j(0, shear) + j(0, pressure) * j(2, shear)

    roots = [brentq(f, 3, 5, xtol=1e-14) for f in (spheroidal, lambda shear: j(1, shear))]
    exact = np.repeat(sorted(roots), 3) ** 2
    return float(np.abs(np.sort(np.real(values))[:MODES] / exact - 1).max())
