"""Orders of convergence for the Poisson problem, and the paper's tables."""

from functools import cache

import numpy as np
import pytest

from tests.support import manufactured as m
from tests.support.meshes import domains
from tests.support.paths import ROOT

CASES = {
    "disk": (domains.disk, [0.25, 0.125, 0.0625], {}),
    "hole": (domains.hole, [0.05, 0.035, 0.025], {"exact": m.potential_flow, "phi": m.hole_phi}),
    "ball": (domains.ball, [0.3, 0.22, 0.17], {}),
    "torus": (domains.torus, [0.25, 0.17, 0.14], {"phi": m.torus_phi}),
    "star": (domains.star, [0.14, 0.07, 0.035], {"phi": m.star_phi}),
    "circumscribed": (domains.circumscribed, [0.25, 0.125, 0.0625], {}),
}
DEGREES = [
    (name, k) for name in CASES for k in (2, 3, 4) if k < 4 or name in ("disk", "hole", "ball")
]


@cache
def study(name, k, condition, how="direct"):
    domain, sizes, options = CASES[name]
    options = options | {"plain": how == "plain"}
    options["options"] = m.MULTIGRID if how == "multigrid" else m.DIRECT
    found = [m.poisson(domain(h), k, condition, **options) for h in sizes]
    return [domain(h).mesh for h in sizes], np.array(found)


@pytest.mark.parametrize("condition", ["weak", *m.NATURAL])
@pytest.mark.parametrize(("name", "k"), DEGREES)
def test_full_order_with_both_solvers(name, k, condition):
    meshes, found = study(name, k, condition)
    m.assert_full_order(meshes, found, k)
    if domains.COMM.size == 1 or k == 2:  # higher degrees add nothing that depends on the ranks
        assert np.allclose(study(name, k, condition, "multigrid")[1], found, rtol=0.05, atol=0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("name", "k"), [("disk", 2), ("disk", 4), ("hole", 3), ("circumscribed", 3)]
)
def test_nodal_conditions_reach_full_order(name, k):
    m.assert_full_order(*study(name, k, "nodal"), k)


@pytest.mark.serial
@pytest.mark.parametrize("condition", ["weak", "pointwise"])
@pytest.mark.parametrize("name", CASES)
def test_plain_elements_stall(name, condition):
    m.assert_second_order(*study(name, 3, condition, "plain"))


@pytest.mark.quick
@pytest.mark.serial
@pytest.mark.parametrize("k", [2, 3, 4])
def test_plain_rates_are_near_2_and_1_5(k):
    assert m.rates(*study("disk", k, "weak", "plain")) == pytest.approx([2, 1.5], abs=0.15)


@pytest.mark.quick
@pytest.mark.parametrize("condition", ["weak", "pointwise"])
@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("name", ["disk", "hole"])
def test_errors_match_the_paper(name, k, condition):
    path = ROOT / "demos" / "paper_tables.csv"
    table = np.genfromtxt(path, delimiter=",", names=True, dtype=None, skip_header=2)
    rows = table[(table["domain"] == name) & (table["k"] == k)][::-1]
    meshes, found = study(name, k, condition)
    h = np.log([m.largest_diameter(msh) for msh in meshes])
    for ours, norm in zip(found.T, ("l2", "h1"), strict=True):
        column = rows[f"{'dirichlet' if condition == 'weak' else 'neumann'}_{norm}"]
        published = np.exp(np.polyval(np.polyfit(np.log(rows["h"]), np.log(column), 1), h))
        assert (np.abs(np.log(ours / published)) < np.log(4)).all(), ours / published


@pytest.mark.parametrize("k", [2, 3, 4])
@pytest.mark.parametrize("name", ["disk", "hole", "ball"])
def test_conservative_neumann_is_as_accurate_as_dirichlet(name, k):
    assert (study(name, k, "conservative")[1][:, 0] <= 1.3 * study(name, k, "weak")[1][:, 0]).all()
