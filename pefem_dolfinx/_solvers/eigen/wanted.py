"""Which eigenvalues the options ask for, and which of SLEPc's solvers can find them."""

from typing import Any, NamedTuple

import numpy as np

from ..._support.arrays import Array
from ..._support.reporting import logger
from ..options.options import Options
from ..options.symmetry import refuse, refuse_symmetric, unsuitable
from ..structure import Symmetry

LARGEST = ("largest_magnitude", "largest_real")
_SMALLEST = ("smallest_magnitude", "smallest_real")
_IMAGINARY = ("largest_imaginary", "smallest_imaginary")
_NEAR_A_TARGET = ("target_magnitude", "target_real", "target_imaginary")
_STALL_ON_CLUSTERS = ("power", "subspace")


class Wanted(NamedTuple):
    """A part of the spectrum.

    Attributes:
        part: SLEPc's name for it, in lower case.
        target: The point from which distances are measured.
        resolution: A distance far above the round-off in an eigenvalue that is zero.
    """

    part: str
    target: complex
    resolution: float

    @property
    def is_ranked(self) -> bool:
        """Whether :meth:`distances` is SLEPc's order. It is not for a user's own comparison."""
        return self.part in LARGEST + _NEAR_A_TARGET

    def distances(self, values: Array) -> Array:
        """Return a number for each eigenvalue, which is the smaller the more it is wanted."""
        if self.part in LARGEST:
            return -np.abs(values) if self.part == "largest_magnitude" else -values.real
        offsets = values - self.target
        parts = {"target_real": offsets.real, "target_imaginary": offsets.imag}
        return np.abs(parts.get(self.part, offsets))

    def order(self, values: Array) -> Array:
        """Return the indices that put the most wanted eigenvalues first."""
        return np.argsort(self.distances(values), kind="stable")


def wanted_part(options: Options) -> str:
    """Return the part of the spectrum that the options ask for, as SLEPc's name in lower case."""
    parts = (*LARGEST, *_SMALLEST, *_IMAGINARY, *_NEAR_A_TARGET, "all")
    asked = [part for part in parts if options.flag(f"eps_{part}")]
    if options.chosen("eps_interval") is not None:
        asked = list({*asked, "all"})
    if len(asked) > 1:
        raise ValueError(
            f"The eps_ options ask for several parts of the spectrum: {sorted(asked)}. "
            "Keep one of them."
        )
    part = options.chosen("eps_which") or (asked[0] if asked else "target_magnitude")
    if part in _IMAGINARY:
        raise ValueError(
            f"eps_{part} is not supported: the boundary terms give spurious imaginary parts to the "
            "highest eigenvalues. Set eps_target near the eigenvalues that you want."
        )
    if part in LARGEST + _SMALLEST and (target := options.chosen("eps_target")) is not None:
        if part in _SMALLEST:  # a usual way to ask for the values nearest to the shift
            return "target_magnitude"
        raise ValueError(f"eps_{part} contradicts eps_target = {target}. Keep one of them.")
    if part in LARGEST and (transform := options.chosen("st_type")) not in (None, "shift"):
        raise ValueError(f'eps_{part} cannot work with st_type "{transform}". Leave st_type out.')
    return part


def check_solver(eps: Any, options: Options, symmetry: Symmetry) -> None:
    """Make sure that a configured ``SLEPc.EPS`` suits matrices of this symmetry. Collective.

    A solver that needs more symmetry raises ``ValueError``. A wrong problem type, and a solver that
    would stall, are replaced with a logged warning.
    """
    refused = unsuitable(symmetry, options)
    if eps.getType() in refused:
        refuse("eps_type", eps.getType(), symmetry)
    is_slicing = eps.getWhichEigenpairs() == eps.Which.ALL and eps.getType() != "ciss"
    if is_slicing and symmetry.hermitian:
        raise ValueError(
            "eps_all and eps_interval are not supported, since solve(n) returns n eigenvalues. Set "
            "eps_target to the middle of the interval instead."
        )
    if is_slicing:
        raise ValueError(
            "eps_all and eps_interval count eigenvalues by a symmetric factorisation, and the "
            "PE-FEM matrix is not symmetric. Set eps_target to the middle of the interval instead."
        )
    refuse_symmetric(eps.getST().getKSP(), options, symmetry)
    for key, name in options.starting_with(options.prefix + "eps_").items():  # e.g. ciss_pc_type
        if key.endswith(("_ksp_type", "_pc_type")) and name in refused:
            refuse(f"eps_{key}", name, symmetry)
    changes = []
    if eps.getType() in _STALL_ON_CLUSTERS:
        changes.append(f"{eps.getType()} stalls on nearly double eigenvalues; using krylovschur")
        eps.setType("krylovschur")
        options.replace("eps_type", "krylovschur")
    # The equation may well be Hermitian, as the user declared, but its matrices are not.
    if symmetry.hermitian:
        kinds = eps.ProblemType
        generalised = {kinds.HEP: kinds.GHEP, kinds.NHEP: kinds.GNHEP}
        eps.setProblemType(generalised.get(eps.getProblemType(), eps.getProblemType()))
    elif eps.getProblemType() != eps.ProblemType.GNHEP:
        changes.append("PE-FEM matrices are not Hermitian; solving as eps_gen_non_hermitian")
        eps.setProblemType(eps.ProblemType.GNHEP)
    for change in changes if eps.comm.rank == 0 else ():
        logger.warning("%s: %s.", options.prefix, change)
