"""Meshes that other programs have written, against exact volumes and areas."""

import logging
import re
import sys

from mpi4py import MPI

import gmsh
import numpy as np
import pytest
from dolfinx import io, mesh
from dolfinx.io import gmsh as dolfinx_gmsh
from pytest import approx
from ufl import Measure

import pefem_dolfinx as pefem
from tests.support.paths import ROOT

meshio = pytest.importorskip("meshio")
COMM = MPI.COMM_WORLD
SHARED = ROOT.parent / "shared" / "geometry" / "meshes"
CORE, SLEEVE, WALL = 1, 2, 3


def volume(data, tag=None):
    regions = Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    return pefem.integrate(1 * (regions if tag is None else regions(tag)), data.boundary).real


def area(data, *tags, **criteria):
    return pefem.integrate(1 * data.faces(*tags, **criteria).ds, data.boundary).real


def straight_size(data, name):
    """The measure of the straight cells or facets of a group, which needs no compiled form."""
    dim, tag = data.physical_groups[name]
    tags = data.cell_tags if dim == data.mesh.topology.dim else data.facet_tags
    found = tags.find(tag)
    owned = found[found < data.mesh.topology.index_map(dim).size_local]
    x = data.mesh.geometry.x[mesh.entities_to_geometry(data.mesh, dim, owned)]
    edges = x[:, 1:] - x[:, :1]
    sizes = np.sqrt(np.linalg.det(edges @ edges.swapaxes(1, 2))) / [1, 1, 2, 6][dim]
    return COMM.allreduce(sizes.sum())


def on_root(write):
    if COMM.rank == 0:
        write()
    COMM.barrier()


def written(path, text):
    on_root(lambda: path.write_bytes(text if isinstance(text, bytes) else text.encode()))
    return path


def cable(cell, order, then, radius=1.0, tilt=0.0):
    """Mesh a core of half the radius in a sleeve, as high as the radius, and call ``then``."""
    gmsh.initialize()
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.option.setNumber("Mesh.MeshSizeMax", 0.45 * radius)
        gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", 12)
        gmsh.option.setNumber("Mesh.SecondOrderIncomplete", cell in ("hexahedron20", "prism"))
        gmsh.option.setNumber("Mesh.RecombineAll", cell.startswith(("quad", "hex")))
        occ = gmsh.model.occ
        disks = [(2, occ.addDisk(0, 0, 0, r, r)) for r in (radius / 2, radius)]
        disks = occ.fragment(disks[:1], disks[1:])[0]
        tdim = 2 if cell in ("triangle", "quadrilateral") else 3
        if tdim == 3:
            occ.extrude(disks, 0, 0, radius, *(() if cell == "tetrahedron" else ([2], [], True)))
        occ.rotate(occ.getEntities(tdim), 0, 0, 0, 1, 2, 3, tilt)
        occ.synchronize()
        core, sleeve = sorted(occ.getEntities(tdim), key=lambda entity: occ.getMass(*entity))
        wall = max(occ.getEntities(tdim - 1), key=lambda entity: occ.getMass(*entity))
        for tag, (name, (dim, entity)) in enumerate(
            {"core": core, "sleeve": sleeve, "wall": wall}.items(), 1
        ):
            gmsh.model.addPhysicalGroup(dim, [entity], tag, name)
        gmsh.model.mesh.generate(tdim)
        gmsh.model.mesh.setOrder(order)
        return then()
    finally:
        gmsh.finalize()


def by_gmsh(path, cell, order, **options):
    def write():
        gmsh.option.setNumber("Mesh.BdfFieldFormat", 1 if options else 2)
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)
        gmsh.write(str(path))
        gmsh.write(str(path.with_suffix(".brep")))

    cable(cell, order, write, **options)


def by_meshio(path, cell, order):
    by_gmsh(path.with_suffix(".msh"), cell, order)
    read = meshio.gmsh.read(path.with_suffix(".msh"))
    tags = read.cell_data["gmsh:physical"]
    out = meshio.Mesh(read.points.round(9), read.cells)
    if path.suffix == ".inp":
        out.cell_sets = {name: read.cell_sets[name] for name in read.field_data}
    elif path.suffix == ".med":
        families = [-part for part in read.cell_data_dict["gmsh:physical"].values()]
        cells = list(read.cells_dict.items())
        out = meshio.Mesh(read.points, cells, cell_data={"cell_tags": families})
        out.cell_tags = {-CORE: ["core"], -SLEEVE: ["sleeve"], -WALL: ["wall"]}
    else:
        out.cell_data = {"nastran:ref" if path.suffix == ".bdf" else "gmsh:physical": tags}
    out.write(path)


def by_vtk(path, cell, order):
    """With raw appended data, which is what ParaView writes."""
    from vtkmodules import vtkIOLegacy, vtkIOXML

    by_gmsh(path.with_suffix(".vtk"), cell, order)
    reader = vtkIOLegacy.vtkUnstructuredGridReader()
    reader.SetFileName(str(path.with_suffix(".vtk")))
    writer = vtkIOXML.vtkXMLUnstructuredGridWriter()
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(str(path))
    writer.EncodeAppendedDataOff()
    writer.Write()


def check_cable(data, order):
    tag = {name: group.tag for name, group in data.physical_groups.items()}
    accuracy = 1e-7 if order == 1 else 3e-4
    assert volume(data) == approx(np.pi, rel=accuracy)
    assert area(data, "wall" if tag else WALL) == approx(2 * np.pi, rel=accuracy)
    parts = pefem.split_regions(data.boundary, data.cell_tags)
    assert volume(parts, tag.get("core", CORE)) == approx(np.pi / 4, rel=accuracy)


@pytest.mark.quick
@pytest.mark.parametrize(
    "writer, suffix, cell, order",
    [
        (by_gmsh, "inp", "hexahedron", 2),
        (by_gmsh, "bdf", "prism", 2),
        (by_gmsh, "unv", "tetrahedron", 2),
        (by_gmsh, "msh", "triangle", 1),
        (by_meshio, "inp", "triangle", 1),
        (by_meshio, "inp", "hexahedron20", 2),
        (by_meshio, "med", "tetrahedron", 1),
        (by_meshio, "bdf", "tetrahedron", 2),
        (by_meshio, "xdmf", "quadrilateral", 2),
        (by_vtk, "vtu", "hexahedron", 2),
    ],
)
def test_a_cable_keeps_its_shape_and_its_groups(writer, suffix, cell, order, folder):
    if writer is by_vtk:
        pytest.importorskip("vtkmodules")
    path = folder / f"cable.{suffix}"
    on_root(lambda: writer(path, cell, order))
    check_cable(pefem.io.read_mesh(path, COMM), order)


def test_meshio_reads_med_where_gmsh_cannot(folder, monkeypatch):
    def refuse(*_):
        raise ValueError("Gmsh must be compiled with MED support")

    monkeypatch.setattr("pefem_dolfinx.io._formats.med.read_with_gmsh", refuse)
    path = folder / "cable.med"
    on_root(lambda: by_meshio(path, "tetrahedron", 2))
    check_cable(pefem.io.read_mesh(path, COMM), 2)


def curved_cable(cell, order, **options):
    def convert():
        return dolfinx_gmsh.model_to_mesh(gmsh.model, COMM, 0, **options)

    return cable(cell, order, convert)


@pytest.mark.parametrize(
    "cell, order", [("quadrilateral", 3), ("hexahedron", 2), ("tetrahedron", 3)]
)
def test_straighten(cell, order):
    curved = curved_cable(cell, order)
    with pytest.raises(ValueError, match="straighten"):
        pefem.TrueBoundary.from_mesh(curved.mesh)
    check_cable(pefem.straighten(curved.mesh, curved.cell_tags, curved.facet_tags), order)


def test_straighten_recovers_a_straight_mesh_in_single_precision():
    curved = curved_cable("triangle", 1, dtype=np.float32)
    assert volume(pefem.straighten(curved.mesh)) == approx(np.pi, rel=3e-7)
    other = mesh.create_unit_square(COMM, 2, 2)
    with pytest.raises(ValueError, match="another mesh"):
        pefem.straighten(other, curved.cell_tags)


def test_the_tags_of_dolfinx_survive_xdmf_and_all_later_steps(folder):
    curved = curved_cable("triangle", 2, gdim=2)
    with io.XDMFFile(COMM, folder / "cable.xdmf", "w") as file:
        file.write_mesh(curved.mesh)
        for tags in curved.cell_tags, curved.facet_tags:
            file.write_meshtags(tags, curved.mesh.geometry)
    data = pefem.io.read_mesh(folder / "cable.xdmf", COMM)
    pefem.io.save(folder / "cable.h5", data)
    loaded = pefem.io.load(folder / "cable.h5", COMM)
    for later in data, loaded, pefem.refine(loaded.boundary):
        check_cable(later, 2)
    assert volume(pefem.symmetrize(data.boundary)) == approx(volume(data), rel=1e-10)


@pytest.mark.parametrize("order", [1, 2])
def test_eight_characters_in_metres_on_a_tilted_part(order, folder):
    """The coordinates have four or five digits."""
    radius = 0.0274
    path = folder / "cable.bdf"
    on_root(lambda: by_gmsh(path, "tetrahedron", order, radius=radius, tilt=0.7))
    data = pefem.io.read_mesh(path, COMM, scale=1 / radius)
    assert volume(data) == approx(np.pi, rel=6e-4)
    assert len(data.faces(kind="plane")) == 2 and len(data.faces()) == 3
    if order == 1:
        parts = pefem.split_regions(data.boundary, data.cell_tags)
        assert volume(parts, CORE) == approx(np.pi / 4, rel=1e-3)
        exact = pefem.io.read_mesh(path, COMM, cad=path.with_suffix(".brep"), scale=1 / radius)
        assert volume(exact) == approx(np.pi, rel=1e-9)


# Two unit cubes, as Abaqus/CAE writes them. The second is turned about the z-axis.
ASSEMBLY = """*Heading
** PARTS
*Part, name=Block
*Node
1, 0., 0., 0.
2, 1., 0., 0.
3, 1., 1., 0.
4, 0., 1., 0.
*Node
*Include, input=more nodes.inp
*Element, type=C3D8R
7, 1, 2, 3, 4,
   5, 6, 7, 8
*Nset, nset=all, generate
1, 8, 1
*Elset, elset=all
7,
*Solid Section, elset=all, material=steel
,
*End Part
*Assembly, name=Assembly
*Instance, name=A, part=Block
*End Instance
*Instance, name=B, part=Block
2., 0., 0.
0., 0., 0., 0., 0., 1., 90.
*End Instance
*Nset, nset="fixed, end", instance=A
1, 4, 5, 8
*Elset, elset="fixed, end", instance=A
7,
*Nset, nset=edge,
 instance=B
1, 2
*Elset, elset=_load_S4, internal, instance=B
7,
*Surface, type=ELEMENT, name=load
_load_S4, S4
A.7, S2
*End Assembly
"""
UPPER_NODES = "5, 0., 0., 1.\n6, 1., 0., 1.\n7, 1., 1., 1.\n8, 0., 1., 1.\n"

# A unit cube in all three formats of a card, with a shell on one side.
BULK = """SOL 101
CEND
TITLE = CHEXA, CBUSH
BEGIN BULK
GRID    1               0.      0.      0.
GRID,2,,1.,0.,0.
GRID*   3                               1.0D0           10.-1           *G3
*G3     0.
GRID\t4\t0\t0.\t1.\t0.
GRID    5               0.      0.      1.      $ a comment
GRID    6               1.      0.      1.
GRID    7               1.      1.      1.
GRID    8                       1.      1.
CHEXA   1       40      1       2       3       4       5       6
        7       8
CQUAD4  2       41      5       6       7       8       30.     .1
PSOLID  40      1
CORD2R  5       0       0.      0.      0.      0.      0.      1.      +
+       1.      0.      0.
ENDDATA
"""


def dataset(number, *rows):
    lines = [row if isinstance(row, str) else "".join(f"{v:10}" for v in row) for row in rows]
    return "\n".join(["    -1", f"{number:6}", *lines, "    -1\n"])


# A unit square, with groups of the kind that Salome writes.
UNIVERSAL = (
    dataset(2411, *(row for i, x in enumerate(["0 0", "1 0", "1.0D0 1", "0 1"], 11)
                    for row in ([i, 1, 1, 11], f"{x} 0")))
    + dataset(2412, [1, 11, 2, 1, 7, 2], [0, 1, 1], [11, 12], [2, 44, 2, 1, 7, 4], [11, 12, 13, 14])
    + dataset(2467, [1, *[0] * 6, 1], "lower side", [8, 1, 0, 0],
              [2, *[0] * 6, 3], "corner   ", [7, 12, 0, 0, 7, 13, 0, 0], [7, 14, 0, 0])
)  # fmt: skip

SAVED_AS = {
    "clean": lambda text, comment: text,
    "windows": lambda text, comment: text.replace("\n", "\r\n").encode("utf-8-sig"),
    "lower case": lambda text, comment: text.lower().rstrip(),
    "spaced": lambda text, comment: text.replace("\n", f"  \n\n{comment}\n"),
}


@pytest.mark.parametrize("how", SAVED_AS)
def test_an_abaqus_assembly(how, folder):
    written(folder / "more nodes.inp", SAVED_AS[how](UPPER_NODES, "** *Node"))
    data = pefem.io.read_mesh(written(folder / "a.INP", SAVED_AS[how](ASSEMBLY, "** *Node")), COMM)
    dims = {name.lower(): group.dim for name, group in data.physical_groups.items()}
    assert dims == {"a.all": 3, "b.all": 3, "load": 2, "fixed, end": 2, "edge": 1}
    assert straight_size(data, "load") == approx(2)
    assert len(data.faces("load", y=3) | data.faces("load", z=1)) == 2
    assert len(data.faces("fixed, end", x=0)) == 1 and straight_size(data, "fixed, end") == approx(
        1
    )


@pytest.mark.parametrize("how", SAVED_AS)
def test_every_form_of_a_nastran_card(how, folder):
    data = pefem.io.read_mesh(written(folder / "cube.nas", SAVED_AS[how](BULK, "$ CBUSH")), COMM)
    assert set(COMM.allreduce(data.cell_tags.values.tolist())) == {40}
    assert len(data.faces(41, z=1)) == 1 and len(data.faces()) == 6
    assert volume(data) == approx(1)


@pytest.mark.parametrize("how", ["windows", "lower case", "spaced"])
def test_the_groups_of_a_universal_file(how, folder):
    data = pefem.io.read_mesh(written(folder / "square.unv", SAVED_AS[how](UNIVERSAL, "")), COMM)
    assert straight_size(data, "lower side") == approx(1)
    assert straight_size(data, "corner") == approx(2)


STRIP = """*NODE
1,0,0\n2,1,0\n3,3,0\n4,0,1\n5,1,1\n6,3,1
*ELEMENT,TYPE=CPE4,ELSET=Eall
1,1,2,5,4
2,2,3,6,5
*ELSET,ELSET=short
1
*NSET,NSET=right
3,6
*SURFACE,NAME=end
2,S2
*SURFACE,NAME=outside
Eall
"""


def test_groups_that_overlap(folder, caplog):
    path = written(folder / "strip.inp", STRIP)
    with caplog.at_level(logging.WARNING):
        data = pefem.io.read_mesh(path, COMM)
    sizes = {name: straight_size(data, name) for name in data.physical_groups}
    assert sizes == approx({"short": 1, "Eall": 2, "end": 1, "right": 1, "outside": 7})
    assert COMM.rank or "partly tagged: Eall" in caplog.text
    data = pefem.io.read_mesh(path, COMM, groups=["outside", "end", "short"])
    sizes = {name: straight_size(data, name) for name in data.physical_groups}
    assert sizes == approx({"short": 1, "outside": 8})
    assert set(COMM.allreduce(data.cell_tags.values.tolist())) == {0, 1}


@pytest.mark.parametrize("radius", [1, 1000])
def test_a_mesh_in_the_units_of_its_cad_file_or_of_the_result(radius, folder):
    on_root(lambda: by_gmsh(folder / "cad.inp", "triangle", 1, radius=1000))
    on_root(lambda: by_gmsh(folder / "mesh.inp", "triangle", 2, radius=radius))
    data = pefem.io.read_mesh(folder / "mesh.inp", COMM, cad=folder / "cad.brep", scale=0.001)
    assert volume(data) == approx(np.pi, rel=1e-10)


def test_groups_with_the_same_members_answer_to_both_names(folder):
    data = pefem.io.read_mesh(written(folder / "a.inp", STRIP + "*ELSET,ELSET=steel\n1\n"), COMM)
    assert data.faces("end").tags == data.faces("right").tags
    assert data.regions("short").tags == data.regions("steel").tags


def test_calculix_counts_the_faces_of_a_shell_before_its_edges(folder):
    deck = STRIP.replace("CPE4", "S4").replace("2,S2", "2,S3")
    data = pefem.io.read_mesh(written(folder / "a.inp", deck), COMM, groups=["end"])
    assert len(data.faces("end", y=0)) == 1


def test_blanks_in_a_keyword_have_no_meaning(folder):
    written(folder / "more nodes.inp", UPPER_NODES)
    deck = ASSEMBLY.replace("*End ", "*End").replace("nset=edge", "n set=edge")
    data = pefem.io.read_mesh(written(folder / "a.inp", deck), COMM)
    assert {"edge", "load"} <= set(data.physical_groups)


def test_namesakes_are_not_merged_or_lost_in_silence(folder, caplog):
    deck = STRIP + "*SURFACE,NAME=right,TYPE=NODE\n1\n4\n*SURFACE,NAME=short\n2,S1\n"
    with caplog.at_level(logging.WARNING):
        data = pefem.io.read_mesh(written(folder / "a.inp", deck), COMM, groups=["right", "short"])
    assert len(data.faces("right", x=0)) == len(data.faces("right")) == 1
    assert COMM.rank or "'short' stands for" in caplog.text


def test_short_exact_coordinates_do_not_flatten_a_curved_edge(folder):
    """A parabolic crown of 0.15 on a plate of 8 inches, whose x has only four digits."""
    x = [0, 203.2, 203.2, 0, 101.6, 203.2, 101.6, 0]
    y = [0, 0, 40.124, 40.124, 0, 20.062, 40.274, 20.062]
    nodes = "".join(f"{i},{a},{b}\n" for i, (a, b) in enumerate(zip(x, y, strict=True), 1))
    deck = f"*NODE\n{nodes}*ELEMENT,TYPE=CPS8\n1,1,2,3,4,5,6,7,8\n"
    data = pefem.io.read_mesh(written(folder / "a.inp", deck), COMM)
    assert volume(data) == approx(203.2 * 40.224, rel=1e-10)


def test_binary_data_beside_an_xdmf_file_that_counts_from_one(folder):
    text = """<Xdmf><Domain><Grid><Geometry GeometryType="XY">
    <DataItem Dimensions="4 2" Format="Binary" Precision="8">x.bin</DataItem></Geometry>
    <Topology TopologyType="Triangle" BaseOffset="1">
    <DataItem Dimensions="1 3" NumberType="Int">1 2 3</DataItem></Topology>
    </Grid></Domain></Xdmf>"""
    on_root((folder / "part").mkdir)
    written(folder / "part" / "x.bin", np.array([0.0, 0, 2, 0, 0, 1, 5, 5]).tobytes())
    data = pefem.io.read_mesh(written(folder / "part" / "a.xdmf", text), COMM)
    assert volume(data) == approx(1)


def test_straighten_a_submesh():
    whole = mesh.create_unit_square(COMM, 4, 4, mesh.CellType.quadrilateral)
    half = mesh.create_submesh(whole, 2, mesh.locate_entities(whole, 2, lambda x: x[0] > 0.49))[0]
    assert volume(pefem.straighten(half)) == approx(0.5)


def test_the_choice_of_cell_data(folder):
    x = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    arrays = {"stress": [[0.5, 0.7]], "rank": [[5, 6]], "MaterialIds": [[3, 4]]}
    grid = meshio.Mesh(np.array(x, float), [("triangle", [[0, 1, 2], [0, 2, 3]])], cell_data=arrays)
    on_root(lambda: grid.write(folder / "square.vtu"))
    for groups, tags in (None, {3, 4}), (["rank"], {5, 6}):
        data = pefem.io.read_mesh(folder / "square.vtu", COMM, groups=groups)
        assert set(COMM.allreduce(data.cell_tags.values.tolist())) == tags


def vtu(cell_type):
    return f"""<VTKFile type="UnstructuredGrid"><UnstructuredGrid>
<Piece NumberOfPoints="4" NumberOfCells="2"><Points>
<DataArray type="Float32" NumberOfComponents="3" format="ascii">0 0 0 1 0 0 1 1 0 0 1 0</DataArray>
</Points><Cells><DataArray type="Int32" Name="connectivity" format="ascii">0 1 2 0 2 3</DataArray>
<DataArray type="Int32" Name="offsets" format="ascii">3 6</DataArray>
<DataArray type="UInt8" Name="types" format="ascii">5 {cell_type}</DataArray>
</Cells></Piece></UnstructuredGrid></VTKFile>"""


POLYGON = """<Xdmf Version="3.0"><Domain><Grid><Geometry GeometryType="XY">
<DataItem Dimensions="3 2">0 0 1 0 0 1</DataItem></Geometry><Topology TopologyType="Mixed">
<DataItem Dimensions="5" NumberType="Int">3 3 0 1 2</DataItem></Topology></Grid></Domain></Xdmf>"""

TRIANGLES = "*NODE\n1,0,0\n2,1,0\n3,0,1\n4,.3,.3\n5,.3,-1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
REFUSED = {
    "has no volume": ("inp", TRIANGLES + "2,1,2,2\n"),
    "More than two cells": ("inp", TRIANGLES + "2,1,2,4\n3,1,2,5\n"),
    "unknown instance C": ("inp", STRIP + "*NSET,NSET=a,INSTANCE=C\n1,4\n"),
    "GRID 2 is defined twice": ("bdf", BULK.replace("PSOLID", "GRID,2,,2.,0.,0.\nPSOLID")),
    "superelements": ("bdf", BULK.replace("PSOLID", "BEGIN SUPER=1\nPSOLID")),
    "repeats cards": ("bdf", BULK.replace("PSOLID", "=,*1,=\nPSOLID")),
    "'CTETRA 3' has neither": ("bdf", BULK.replace("PSOLID", "CTETRA 3 4 1 2 3 5\nPSOLID")),
    "Endian": ("xdmf", POLYGON.replace('"3 2"', '"3 2" Format="Binary" Endian="Big"')),
    "SPRINGA": ("inp", STRIP + "*ELEMENT,TYPE=SPRINGA\n3,1,6\n"),
    "COH2D4": ("inp", STRIP.replace("CPE4", "COH2D4")),
    "B21 element at (1.5, 0.5)": ("inp", STRIP + "*ELEMENT,TYPE=B21\n3,1,6\n"),
    "S4R elements form a surface": (
        "inp",
        STRIP.replace("CPE4", "S4R").replace("6,3,1", "6,3,1,1"),
    ),
    "CPE4 elements do not have 4 nodes": ("inp", STRIP.replace("2,2,3,6,5", "2,2,3")),
    "*NGEN": ("inp", STRIP + "*NGEN\n1,3\n"),
    "includes itself": ("inp", "*INCLUDE,INPUT=bad.inp"),
    "no elements": ("inp", ""),
    "CELAS2": ("bdf", BULK.replace("PSOLID", "CELAS2")),
    "RBE2": ("bdf", BULK.replace("PSOLID", "RBE2  ")),
    "9-node CHEXA": ("bdf", BULK.replace("        7       8\n", "        7       8       3\n")),
    "coordinate system 5": ("bdf", BULK.replace("GRID,2,,", "GRID,2,5,")),
    "cannot be read": ("bdf", BULK.replace("GRID,2,", "GRID,9,")),
    "spring (UNV type 136)": ("unv", UNIVERSAL.replace("        44", "       136")),
    "truncated": ("unv", UNIVERSAL[:-30]),
    "VTK_TRIANGLE_STRIP": ("vtu", vtu(6)),
    "XML cannot be read": ("vtu", vtu(5)[:-9]),
    "Polygon": ("xdmf", POLYGON),
    "MED file cannot be read": ("med", "text"),
    "read_cad": ("step", ""),
    "extensions": ("cgns", ""),
}


@pytest.mark.every_case
@pytest.mark.parametrize("message", REFUSED)
def test_what_cannot_be_used_is_refused_by_name(message, folder):
    suffix, text = REFUSED[message]
    with pytest.raises(ValueError, match=re.escape(message)):
        pefem.io.read_mesh(written(folder / f"bad.{suffix}", text), COMM)


def test_a_single_cell_on_any_number_of_ranks(folder):
    deck = "*NODE\n1,0,0\n2,2,0\n3,0,1\n*ELEMENT,TYPE=CPS3\n1,1,2,3\n"
    assert volume(pefem.io.read_mesh(written(folder / "one.inp", deck), COMM)) == approx(1)


def test_bad_arguments_and_a_missing_meshio(folder, monkeypatch):
    path = written(folder / "strip.inp", STRIP)
    for options, message in [
        ({"scale": 0}, "positive"),
        ({"groups": "end"}, "list of names"),
        ({"groups": ["top"]}, "no group 'top'"),
    ]:
        with pytest.raises(ValueError, match=message):
            pefem.io.read_mesh(path, COMM, **options)
    monkeypatch.setitem(sys.modules, "meshio", None)
    with pytest.raises(ImportError, match="pip install meshio"):
        pefem.io.read_mesh(path, COMM)


@pytest.mark.skipif(not SHARED.is_dir(), reason="needs the third-party meshes")
@pytest.mark.parametrize(
    "name, groups",
    [
        ("abaqus-cae-UUea.inp", {"_PickedSurf12"}),
        ("calculix-segmenttet.inp", {"left", "right"}),
        ("salome-cylinder.med", {"Top", "Top circle"}),
        ("hypermesh-cylinder.fem", set()),
        ("smesh-tetra10.unv", set()),
    ],
)
def test_files_of_third_parties(name, groups):
    data = pefem.io.read_mesh(SHARED / name, COMM)
    assert groups <= set(data.physical_groups) and volume(data) > 0
