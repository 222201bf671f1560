"""A model at a fixed resolution, for the tests of assembly."""

from dataclasses import replace

from r0fem.analyses.options import Options
from r0fem.analyses.study import Study
from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.quality import Quality
from r0fem.linalg.communicator import Communicator


def discretised(model, degree=2, continuous=None, lean=False, **options):
    """`continuous` overrides the choice of space. `options` are those of a solve."""
    system = model._system
    comm = Communicator("scipy")
    resolution = replace(Study(system, Options(**options), comm).first_resolution, degree=degree)
    if continuous is not None:
        along_axes = (continuous,) * len(system.axes)
        schemes = {name: replace(scheme, continuous=along_axes) for name, scheme in resolution.schemes.items()}
        resolution = replace(resolution, schemes=schemes)
    return Discretisation(system, system.infected, resolution, comm, Quality(1e-12, lean=lean))
