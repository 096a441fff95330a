"""The public functions, classes and methods of the package."""

import inspect

import pefem_dolfinx as pefem

MODULES = (pefem, pefem.geometry, pefem.io, pefem.petsc, pefem.plot)
# Only the package makes these, so their constructors are no part of the interface.
NOT_CONSTRUCTED = (
    "Shape",
    "BoundaryCondition",
    "Convergence",
    "Extremum",
    "FaceSet",
    "JointSet",
    "RegionSet",
    "Report",
)


def members(kind):
    """The public attributes and methods of a class."""
    fields = getattr(kind, "__dataclass_fields__", ())
    return sorted(name for name in {*dir(kind), *fields} if not name.startswith("_"))


def callables():
    """Each public function, class and method, by its dotted name."""
    found = {}
    for module in MODULES:
        for name in module.__all__:
            item = getattr(module, name)
            if inspect.ismodule(item) or item is pefem.AccuracyWarning:
                continue
            found[f"{module.__name__}.{name}"] = item
            for member in members(item) if inspect.isclass(item) else ():
                if callable(method := getattr(item, member, None)):
                    found[f"{module.__name__}.{name}.{member}"] = method
    return found
