"""Full-order finite elements on straight-sided meshes of curved domains, for DOLFINx.

The method is that of Cheung, Perego, Bochev and Gunzburger, "Optimally accurate higher-order finite
element methods for polytopial approximations of domains with smooth boundaries".
"""

from ._support import environment as _environment  # noqa: F401 (first: it checks for DOLFINx)

# isort: split
from . import geometry, io, petsc, plot
from ._assembly.conditions.condition import BoundaryCondition
from ._assembly.conditions.dirichlet import dirichletbc
from ._assembly.conditions.slip import slipbc
from ._assembly.conditions.tangential import tangentialbc
from ._assembly.joints.periodic import periodicbc
from ._assembly.joints.unbonded import unbonded
from ._boundary.diagnosis.report import Report
from ._boundary.mesh_data import MeshData
from ._boundary.selection.face_set import FaceSet
from ._boundary.selection.joints import JointSet
from ._boundary.selection.regions import RegionSet
from ._boundary.true_boundary import TrueBoundary
from ._convergence.converge import converge
from ._convergence.result import Convergence
from ._loads.rigid_modes import rigid_modes
from ._loads.traction import traction
from ._petsc_api.enforce import enforce
from ._petsc_api.form import assemble_scalar, form
from ._problems.eigen import EigenProblem
from ._problems.linear import LinearProblem
from ._problems.nonlinear import NonlinearProblem
from ._remeshing.refine import refine
from ._remeshing.split_regions import split_regions
from ._remeshing.symmetrize import symmetrize
from ._results.curved import to_curved
from ._results.evaluate import evaluate
from ._results.extrema.extremum import Extremum, maximum, minimum
from ._results.integrate import integrate
from ._support.reporting import AccuracyWarning
from .io._straighten import straighten

__version__ = "0.2.0"

__all__ = [
    "AccuracyWarning",
    "BoundaryCondition",
    "Convergence",
    "EigenProblem",
    "Extremum",
    "FaceSet",
    "JointSet",
    "LinearProblem",
    "MeshData",
    "NonlinearProblem",
    "RegionSet",
    "Report",
    "TrueBoundary",
    "assemble_scalar",
    "converge",
    "dirichletbc",
    "enforce",
    "evaluate",
    "form",
    "geometry",
    "integrate",
    "io",
    "maximum",
    "minimum",
    "periodicbc",
    "petsc",
    "plot",
    "refine",
    "rigid_modes",
    "slipbc",
    "split_regions",
    "straighten",
    "symmetrize",
    "tangentialbc",
    "to_curved",
    "traction",
    "unbonded",
]
