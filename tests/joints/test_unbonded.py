"""Joints that are not welded, against exact solutions."""

import pytest

from tests.support import joints, manufactured

MODELS = {
    "resistance": joints.contact_resistance,
    "sliding": lambda data, k: joints.shrink_fit(data, k, "sliding"),
    "spring": lambda data, k: joints.shrink_fit(data, k, "spring"),
}
SIZES = {2: (0.16, 0.08, 0.04), 3: (0.18, 0.09)}


def errors(model, dim, k, form):
    parts = [joints.bodies(dim, h, form) for h in SIZES[dim]]
    found = []
    for data in parts:
        problem, exact = MODELS[model](data, k)
        uh = problem.solve()
        found.append([joints.error(uh, exact)])
    return [data.mesh for data in parts], found


@pytest.mark.quick
@pytest.mark.parametrize("form", ["default", "symmetric"])
@pytest.mark.parametrize(("dim", "k"), [(2, 3), (3, 2)])
@pytest.mark.parametrize("model", MODELS)
def test_the_full_order(model, dim, k, form):
    assert manufactured.rates(*errors(model, dim, k, form))[0] > k + 0.7


@pytest.mark.parametrize("model", ["resistance", "spring"])
def test_plain_elements_miss_it(model):
    manufactured.assert_second_order(*errors(model, 2, 3, "plain"))
