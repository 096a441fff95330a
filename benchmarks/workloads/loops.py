"""Small time loops, whose first steps are taken before the clock starts."""

from benchmarks.harness.dolfinx_tools import count_dofs, l2_error
from benchmarks.workloads import forms
from benchmarks.workloads.catalogue import FIRST_STEPS, TIMED_STEPS
from benchmarks.workloads.data import K


class Loop:
    """``step`` takes a step and gives its iterations; ``figures`` gives the dofs and the error."""

    def __init__(self, step, figures):
        self.step, self.figures = step, figures
        for _ in range(FIRST_STEPS):
            step()

    def run(self):
        iterations = sum(self.step() for _ in range(TIMED_STEPS))
        return lambda: (*self.figures(), f"{iterations} in {TIMED_STEPS} steps")


def heat_loop(msh, stepper):
    form, old, t = forms.heat(msh)
    return Loop(stepper(form, old, t), lambda: (count_dofs(old), l2_error(old, form.exact, K)))
