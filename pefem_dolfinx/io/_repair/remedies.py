"""Choose the next meshing plan after gmsh has failed."""

from collections.abc import Iterator
from dataclasses import replace

from .._meshing.plan import Plan, Repair
from .mesh_failures import Failure

_MESH_ADAPT = 1  # gmsh's number for its MeshAdapt surface algorithm
_HXT = 10  # gmsh's number for its HXT volume algorithm
_SLIGHTLY = 0.83  # a factor on all sizes: some failures are accidental, and vanish on another mesh
_HOPELESS = 20_000  # if smaller cells still leave this many spots, the faces themselves overlap
# How many times the cells are made smaller where facets cross: before assuming that the faces touch
# and imprinting their edges, and after that.
_SHRINKINGS = 2, 4


class Remedies:
    """The sequence of plans to try after failures. A remedy that does not help is undone.

    Args:
        may_repair: Whether the CAD model may be changed. A script's physical groups would not
            survive that.

    Attributes:
        tried: Descriptions of the remedies tried so far.
    """

    def __init__(self, *, may_repair: bool) -> None:
        self._may_repair = may_repair
        self._left: Iterator[Plan | None] = iter(())
        self._first: Failure | None = None  # the failure that the current remedies address
        self._latest: Failure | None = None
        self.tried: list[str] = []

    def after(self, plan: Plan, failure: Failure | None) -> Plan | None:
        """Return the plan to try after ``plan`` has failed, or ``None`` if no remedy is left.

        ``failure`` is ``None`` if ``plan`` could not be carried out.
        """
        self._latest = failure
        if failure is not None and self._is_progress(plan, failure):
            by_stage = {"faces": _for_faces, "crossing": self._for_crossing, "solids": _for_solids}
            self._first = failure
            self._left = by_stage[failure.stage](plan, failure)
        for candidate in filter(None, self._left):
            if self._may_repair or not candidate.repairs:
                self.tried += [text for text in candidate.remedies if text not in self.tried]
                return candidate
        return None

    def _is_progress(self, plan: Plan, failure: Failure) -> bool:
        """Return whether ``plan`` has cured the earlier failure, so that ``failure`` is new."""
        first = self._first
        if first is None:
            return True
        if first.stage == "faces":
            elsewhere = bool(failure.tags) and not failure.tags & first.tags
            return failure.stage != "faces" or elsewhere
        if first.stage == "crossing" and failure.stage == "solids":
            return True
        was_turned = bool(first.covering and plan.repairs and not failure.covering)
        return first.stage == failure.stage == "crossing" and was_turned

    def _for_crossing(self, plan: Plan, failure: Failure) -> Iterator[Plan | None]:
        """Yield the plans to try when facets cross. ``None`` is a remedy that does not apply."""
        if failure.covering:
            turn = Repair("turn", failure.covering)
            yield _repaired(plan, turn, "the other side of the edges on a sphere")
        if failure.touching and not plan.merges:
            yield (plan := replace(plan, merges=True).named("common nodes where it touches itself"))
        finer = plan
        latest = failure
        for count in range(sum(_SHRINKINGS)):
            if count == _SHRINKINGS[0]:
                imprint = Repair("imprint", failure.faces)
                yield _repaired(plan, imprint, f"common edges where {failure.names} touch")
            yield (finer := _smaller(finer, latest) or finer)
            if self._latest is None or self._latest.stage != "crossing":
                break
            latest = self._latest
            if latest.spots is not None and len(latest.spots.size) > _HOPELESS:
                break
        yield from (_adapted(plan), _healed(plan))


def _for_faces(plan: Plan, failure: Failure) -> Iterator[Plan | None]:
    """Yield the plans to try when a face cannot be meshed."""
    without_repair = [_smaller(plan, failure), _adapted(plan)]
    split = _split(plan, failure)
    yield from [split, *without_repair] if "periodic" in failure.cause else [*without_repair, split]
    yield _healed(plan)


def _for_solids(plan: Plan, failure: Failure) -> Iterator[Plan | None]:
    """Yield the plans to try when a solid cannot be meshed."""
    yield _other_sizes(plan)
    yield _with_option(plan, "Mesh.Algorithm3D", _HXT, "another volume algorithm")
    yield from (_smaller(plan, failure), _adapted(plan), _split(plan, failure), _healed(plan))


def _smaller(plan: Plan, failure: Failure) -> Plan | None:
    """Return the plan with smaller cells at the failure, or ``None`` if its place is unknown."""
    if failure.spots is None:
        return None
    is_named = any(text.startswith("smaller cells") for text in plan.remedies)
    finer = plan.finer(failure.spots)
    return finer if is_named else finer.named(f"smaller cells at {failure.names or 'the failure'}")


def _other_sizes(plan: Plan) -> Plan:
    return replace(plan, factor=_SLIGHTLY * plan.factor).named("slightly smaller cells")


def _adapted(plan: Plan) -> Plan | None:
    return _with_option(plan, "Mesh.Algorithm", _MESH_ADAPT, "another surface algorithm")


def _split(plan: Plan, failure: Failure) -> Plan | None:
    if not failure.faces:
        return None
    return _repaired(plan, Repair("split", failure.faces), f"cuts across {failure.names}")


def _healed(plan: Plan) -> Plan | None:
    return _repaired(plan, Repair("heal"), "OpenCASCADE's healing")


def _repaired(plan: Plan, repair: Repair, remedy: str) -> Plan | None:
    """Return the plan with one more repair, or ``None`` if it already has that repair."""
    if repair in plan.repairs:
        return None
    return replace(plan, repairs=(*plan.repairs, repair)).named(remedy)


def _with_option(plan: Plan, name: str, value: float, remedy: str) -> Plan | None:
    """Return the plan with a gmsh option set, or ``None`` if it already sets that option."""
    if name in plan.options:
        return None
    return replace(plan, options=plan.options | {name: value}).named(remedy)
