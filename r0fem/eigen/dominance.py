"""Shows that no mode anywhere exceeds the one that was found, or else finds where one does.

An iteration that starts near one hot spot knows nothing of another, and the mode of a lesser spot is as positive as
that of R0. So an even load f is put on the whole domain, and the response w is sought:

    (M − B/λ) w = f − α M u.

The present mode u takes up its share α of the load. If the dominant mode is another, with λ₁ > λ, then its left vector
z is positive and z·M u = 0, so that (1/λ₁ − 1/λ) z·B w = z·f > 0: the response is negative where that mode lives.
Hence a positive response rules it out. This is the bound of Collatz and Wielandt, and it holds for any load that is
positive. So a residual of half the load at each node is small enough, and a few cycles of multigrid reach that.
"""

from dataclasses import dataclass

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.linalg.conjugate_residuals import conjugate_residuals
from r0fem.linalg.problems import Iteration, Solver
from r0fem.linalg.scaling import LogScaling
from r0fem.linalg.solvers import basis_size

# The residual at each node, as a share of the load there.
_RESIDUAL = 0.5
# A larger mode makes B w/λ more negative than half the load somewhere. Less than this share is only an undershoot.
_UNDERSHOOT = 0.25
# The present mode is at home where it takes up this share of the load.
_AT_HOME = 0.25
# Each mode that comes close to λ costs a step or two, and so does each digit that the response has over the load.
_MOST_STEPS = 60
_BASIS = 24
# A basis function whose integral is below this share of the largest may have none but for round-off.
_NO_VOLUME = 1e-8


@dataclass(frozen=True)
class Response:
    """The `vector` w. `rival` is large where a larger mode seems to be, and None if there is no such place."""

    vector: np.ndarray
    rival: np.ndarray | None
    has_converged: bool

    @property
    def shows_dominance(self) -> bool:
        return self.has_converged and self.rival is None


def even_load(pencil: Pencil) -> np.ndarray:
    """The integral of each basis function, or a mean over its neighbours if some have none that is positive."""
    comm = pencil.layout.comm
    volumes = np.broadcast_to(pencil.volumes, pencil.M.shape)
    if not comm.any(pencil.volumes <= _NO_VOLUME * comm.max(pencil.volumes)):
        return volumes
    return pencil.M.magnitudes(volumes) / pencil.M.magnitudes(np.ones(volumes.shape))


def response_beside(
    pencil: Pencil,
    value: float,
    mode: np.ndarray,
    preconditioner: Solver,
    scaling: LogScaling,
    guess: np.ndarray | None,
    basis: int = _BASIS,
    steps: int = _MOST_STEPS,
) -> Response:
    """The response to a load that is even in the variables of `scaling`. The `guess` is overwritten."""
    comm = pencil.layout.comm
    load = scaling.unscaled(even_load(pencil))
    shifted = pencil.shifted(value)

    def apply(vector: np.ndarray) -> np.ndarray:
        image = shifted.apply(vector)
        image /= load
        return image

    def precondition(residual: np.ndarray) -> np.ndarray:
        return preconditioner(residual * load)

    # Residuals and births are in units of the load from here on.
    births = pencil.B.apply(mode) / load
    vector = np.zeros(load.shape) if guess is None else guess
    iteration = Iteration(_RESIDUAL, basis_size(pencil.M, basis), steps)
    share, has_converged = conjugate_residuals(apply, precondition, vector, births, comm, iteration)

    # Any multiple of the mode may be added. The least is taken that makes the response positive at its home.
    response = pencil.B.apply(vector) / load
    at_home = abs(share) * births > _AT_HOME
    multiple = comm.max(-response[at_home] / births[at_home])
    vector += multiple * mode
    response += multiple * births
    is_negative = (vector < 0) & (response < -_UNDERSHOOT * value)
    rival = np.where(is_negative, -vector, 0.0) if comm.any(is_negative) else None
    return Response(vector, rival, has_converged)
