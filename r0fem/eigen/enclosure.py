"""R0 from the balance of the whole population, where no eigenfunction can be computed.

For any positive z, R0 lies between the least and the greatest of (Bᵀz)/(Mᵀz) (Collatz and Wielandt). With z = 1
those are each individual's births over its losses, so the bounds need no solve. They meet where the domain is closed
and that ratio is the same everywhere, even if a flow gathers the population in a point.
"""

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.balancing import local_mean
from r0fem.eigen.eigenpair import Eigenpair
from r0fem.tolerances import EPSILON

# The round-off of the totals, in units of epsilon.
_SUMMING = 100


def upper_bound(pencil: Pencil) -> float:
    """The greatest of those ratios. It is infinite if some individuals that give birth are not lost where they are."""
    everywhere = np.ones(pencil.M.shape) * pencil.time.shares
    births = pencil.B.apply(everywhere, transposed=True)
    losses = pencil.M.apply(everywhere, transposed=True)
    fertile = births > 0
    comm = pencil.layout.comm
    return np.inf if comm.any(losses[fertile] <= 0) else comm.max(births[fertile] / losses[fertile])


def from_balance(failed: Eigenpair, tol: float) -> Eigenpair | None:
    """The pair for the same pencil, if the bounds are within `tol`. Its right vector is a stand-in: the constant."""
    pencil = failed.pencil
    comm = pencil.layout.comm
    right = np.ones(pencil.M.shape)
    left = right * pencil.time.shares
    births = pencil.B.accurate_transpose(left).value
    losses = pencil.M.accurate_transpose(left).value
    total_births = comm.dot(births, right)
    total_losses = comm.dot(losses, right)
    if not (total_births > 0 and total_losses > 0):
        return None
    value = total_births / total_losses
    # Some basis functions of higher degree have no integral, so each is compared with its neighbours' losses.
    local_losses = local_mean(pencil.mass(), np.abs(losses))
    misfit = np.abs(births / value - losses)
    if comm.any(misfit > tol * local_losses) or comm.any(local_losses == 0):
        return None
    error = comm.max(misfit / local_losses) + _SUMMING * EPSILON
    return Eigenpair(pencil, value, right, left / total_losses, error, failed.route, has_right_vector=False)
