"""A pulse may take more than there is, as a fixed quota can. R0 means nothing at the state that results."""

from collections.abc import Mapping

import numpy as np

from r0fem.assembly.discretisation import Discretisation
from r0fem.assembly.functions import Function, Setting
from r0fem.assembly.pulses import AtPulse
from r0fem.messages import ModelError
from r0fem.model.system import Flow, Inflow
from r0fem.spaces.points import Points, batched

# A value is negative if it is below 0 by this share of its terms, which is more than the error of a first resolution.
_NEGATIVE = 1e-3
_POINTS_PER_AXIS = 2


def require_no_overdraft(discretisation: Discretisation, state: Mapping[str, Function]) -> None:
    """Refuse a state from whose positive densities a pulse makes a negative one. Collective."""
    population = discretisation.population
    if discretisation.time.steady:
        return
    setting = Setting.of(discretisation.system, state)
    for leaving in (flow for flow in population.flows if flow.role == "passage" and flow.pulse is not None):
        assert leaving.pulse is not None
        times = AtPulse(discretisation, leaving.pulse).integrator.sample_times
        with discretisation.comm.together():
            for points in batched(discretisation.mesh, discretisation.dofmap.own_cells, _POINTS_PER_AXIS):
                _check(leaving, discretisation, setting, points, times)


def _check(leaving: Flow, discretisation: Discretisation, setting: Setting, points: Points, times: np.ndarray) -> None:
    """The value that a pulse gives the source of `leaving`, unless that is gathered from elsewhere."""
    population = discretisation.population
    name = leaving.source
    gains = [flow for flow in population.flows if flow.target == name and flow.pulse == leaving.pulse]
    supplies = [inflow for inflow in population.inflows if inflow.target == name and inflow.pulse == leaving.pulse]
    if not all(flow.is_local for flow in gains):
        return
    after = np.zeros((len(times), *points.shape))
    size = np.zeros(after.shape)
    was_positive = np.ones(after.shape, bool)
    terms: list[Flow | Inflow] = [*gains, *supplies]
    for gain in terms:
        term = setting.evaluate(gain.rate, points, times)
        if isinstance(gain, Flow):
            before = setting.background[gain.source].at(points, times)
            was_positive &= before >= 0
            term = term * before
        after += term
        size += np.abs(term)
    if np.any(was_positive & (after < -_NEGATIVE * size)):
        raise ModelError(
            f"{leaving.place.removesuffix(', loss')}: it takes more than there is, and leaves {name} at "
            f"{after[was_positive].min():.3g} in the disease-free state. Take a share, or write max(0, ...)."
        )
