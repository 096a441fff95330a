"""The integrals of a form over facets, edges and vertices within the straight mesh.

The true boundary does not change them, so DOLFINx assembles them.
"""

from dolfinx.fem import petsc

from ..._support.arrays import Array
from ..algebra.layout import owned_size
from ..analysis.integrals import for_ffcx, read_form
from ..interior.prepared import Compiler, PreparedForm
from ..matrix import Forms
from .polynomials import Span


def has_straight_terms(form: PreparedForm) -> bool:
    """Return whether a form has such integrals."""
    return not form.within_cells or any(integral.inner is not None for integral in form.integrals)


def straight_terms(forms: Forms, span: Span) -> Array:
    """Return this rank's share of those integrals for all pairs of functions. Collective."""
    total = span.zeros()
    for (i, j), form in forms.items():
        prepared = form.prepared
        if not has_straight_terms(prepared):
            continue
        integrals, others = read_form(prepared.form, prepared.boundary)
        on_facets = [integral for integral in integrals if not integral.volume]
        A = petsc.assemble_matrix(Compiler()(for_ffcx(on_facets, others, span.mesh)))
        A.assemble()
        x, y = A.createVecs()
        tests = span.dofs[i][: owned_size(span.spaces[i])].conj().T
        for column, trial in zip(total.T, span.dofs[j].T, strict=True):
            x.array[:] = trial[: owned_size(span.spaces[j])]
            A.mult(x, y)
            column += tests @ y.array_r
        for item in (A, x, y):
            item.destroy()
    return total
