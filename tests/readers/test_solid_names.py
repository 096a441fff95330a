"""The names of the solids in a STEP file, checked against the solids' sizes and places."""

import re
from functools import partial

import numpy as np
import pytest
from dolfinx.mesh import meshtags
from pytest import approx

import pefem_dolfinx as pefem
from pefem_dolfinx.io._gmsh.files import clean_copy
from pefem_dolfinx.io._gmsh.session import gmsh_session
from pefem_dolfinx.io._gmsh.solid_names import solid_names
from pefem_dolfinx.io._meshing import attempts
from pefem_dolfinx.io._meshing.meshing import load
from pefem_dolfinx.io._meshing.plan import Plan, Repair
from tests.support.meshes import domains
from tests.support.meshes.domains import COMM
from tests.support.paths import ROOT

SLEEVE = ROOT / "demos" / "geometry" / "sleeve.step"
VOLUMES = {"pipe": 2560 * np.pi, "sleeve": 6000 * np.pi, "collar": 1000 * np.pi}


def imported(path):
    """The levels and the volume of each solid, without a mesh."""
    with clean_copy(path, "step") as copy, gmsh_session("a test") as gmsh:
        load(gmsh, copy, "step", "a test")
        found = solid_names(gmsh.model, 3)
        return [(levels, gmsh.model.occ.getMass(3, tag)) for tag, levels in found.items()]


def named_boxes(folder, **boxes):
    """A STEP file of boxes, each given by its corner and its sides."""
    path = domains.saved(lambda occ: [occ.addBox(*b) for b in boxes.values()], folder / "a.step")
    if COMM.rank == 0:
        names = list(boxes)
        unnamed = r"'Open CASCADE STEP translator [\d.]+ \d+\.(\d+)'"
        path.write_text(re.sub(unnamed, lambda n: f"'{names[int(n[1]) - 1]}'", path.read_text()))
    COMM.barrier()
    return path


def volumes(data):
    names = sorted(set(data.regions().names))
    return {name: pefem.integrate(1 * data.regions(name).dx, data.boundary) for name in names}


@pytest.mark.quick
def test_names_follow_the_part_and_are_no_physical_groups(folder):
    data = pefem.io.read_cad(SLEEVE, COMM, h=20, cells_per_turn=8, rounds=0)
    assert data.physical_groups == {} and data.regions().tags == (1, 2, 3)
    cut = pefem.split_regions(data.boundary, data.cell_tags)
    assert volumes(cut) == approx(VOLUMES, rel=1e-6)
    for second, area in ("pipe", 400 * np.pi), ("collar", 125 * np.pi):
        assert pefem.integrate(1 * cut.between("sleeve", second).dS, cut.boundary) == approx(area)
    pefem.io.save(folder / "part.h5", cut)
    loaded = pefem.io.load(folder / "part.h5", COMM)
    assert loaded.physical_groups == {} and volumes(loaded) == approx(VOLUMES, rel=1e-6)
    assert "assembly/collar" in repr(loaded.regions())


@pytest.mark.parametrize("repairs", [(), (Repair("heal"),)])
def test_the_pieces_of_overlapping_solids_keep_their_names(repairs, folder, monkeypatch):
    boxes = {
        "core": (0.5, 0.5, 0.5, 1, 1, 1),
        "block": (0, 0, 0, 2, 2, 2),
        "pin": (1.6, 0, 0, 1, 1, 1.5),
    }
    path = named_boxes(folder, **boxes)
    monkeypatch.setattr(attempts, "Plan", partial(Plan, repairs=repairs))
    data = pefem.io.read_cad(path, COMM, h=2)
    assert len(data.regions("pin")) == 2
    expected = approx({"core": 1, "block": 6.4, "pin": 1.5})
    assert volumes(data) == expected
    if not repairs:
        assert volumes(pefem.symmetrize(pefem.refine(data.boundary).boundary)) == expected
        # Other cell tags are not the numbers of the solids.
        merged = meshtags(data.mesh, 3, data.cell_tags.indices, 1 + data.cell_tags.values % 2)
        assert pefem.split_regions(data.boundary, merged).regions().names == ("", "")


def with_bodies(text):
    """Name the three bodies, in the syntax of several programs."""
    names = iter([r"'R\X2\00F6\X0\hre 1/2'", "/* name; */\n'it''s #2; (a)'", r"'B\X\FCg\S\hl'"])
    return re.sub(r"(?<=MANIFOLD_SOLID_BREP\()''", lambda _: next(names), text)


def in_one_product(text):
    """Move all bodies into the first product, in the opposite order."""
    solids = re.findall(r"(#\d+) = MANIFOLD", text)
    text = re.sub(rf",({solids[1]}|{solids[2]})\)", ")", text)
    return text.replace(f",{solids[0]})", f",{','.join(solids[::-1])})")


def two_in_the_second(text):
    """Move the third body into the second product."""
    _, second, third = re.findall(r"(#\d+) = MANIFOLD", text)
    return text.replace(f",{third})", ")").replace(f",{second})", f",{third},{second})")


BODIES = ["Röhre 1/2", "it's #2; (a)", "Bügèl"]
EDITS = {
    "named products": (with_bodies, list(VOLUMES)),
    "a part with several bodies": (lambda text: in_one_product(with_bodies(text)), BODIES),
    "such a part beside another": (
        lambda text: two_in_the_second(with_bodies(text)),
        ["pipe", *BODIES[1:]],
    ),
    "unnamed bodies": (in_one_product, ["pipe"] * 3),
    "unnamed products": (
        lambda text: re.sub(
            "'(pipe|sleeve|collar)'", r"'Open CASCADE STEP translator \1'", with_bodies(text)
        ),
        BODIES,
    ),
    "slashes, digits and line ends": (
        lambda text: (
            text.replace("'pipe'", "'1/4 p\nipe'")
            .replace("'collar'", "'4711'")
            .replace("\n", "\r\n")
        ),
        ["1/4 pipe", "sleeve", "4711"],
    ),
}


@pytest.mark.serial
@pytest.mark.parametrize("case", EDITS)
def test_names_of_products_and_of_bodies(case, tmp_path):
    edit, names = EDITS[case]
    (path := tmp_path / "a.stp").write_text(edit(SLEEVE.read_text()))
    found = {round(volume): levels[-1] for levels, volume in imported(path)}
    assert found == {
        round(volume): name for volume, name in zip(VOLUMES.values(), names, strict=True)
    }


@pytest.mark.serial
def test_the_instances_of_a_real_assembly():
    solids = imported(domains.shared_file("parts/caxif-as1-tu-203.stp"))
    names = [levels[-1] for levels, _ in solids]
    counts = {"nut": 8, "bolt": 6, "l-bracket": 2, "rod": 1, "plate": 1}
    assert {name: names.count(name) for name in names} == counts
    assert len({(levels[-1], round(volume)) for levels, volume in solids}) == 5
    assert len({levels for levels, _ in solids}) == 18
