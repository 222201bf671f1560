"""R0 has a meaning only if the population dies out without births."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from r0fem.assembly.pencil import Pencil
from r0fem.eigen.eigenpair import EPSILON
from r0fem.linalg.linear import inverse
from r0fem.linalg.multigrid import Inverse
from r0fem.linalg.scipy_backend import Singular

_SINGULAR = 1e-4


class Persists(Exception):
    """The population `grows` without births, or merely stays. `witness` is largest where it does."""

    def __init__(self, grows: bool, witness: np.ndarray | None = None) -> None:
        super().__init__(grows, witness)
        self.grows, self.witness = grows, witness


def decaying_inverse(pencil: Pencil, tol: float, radius: Callable[[Pencil], float]) -> Inverse:
    """M⁻¹, after checking that M describes decay. `radius` gives the R0 of another pencil.

    The witness is the expected lifetime w, with M w = 1: it is bounded and positive exactly if all die out.
    """
    operator, comm = pencil.M, pencil.layout.comm
    load = np.repeat(pencil.volumes, pencil.time.size, axis=1)
    if comm.max(idle := operator.magnitudes(np.ones(load.shape)) == 0):
        raise Persists(False, idle * 1.0)
    try:
        solve = inverse(operator, tol)
        lifetime = solve(load, False)
    except Singular:
        raise Persists(False) from None
    round_off = EPSILON * comm.sum(operator.magnitudes(lifetime).sum()) / comm.sum(np.abs(load).sum())
    if not round_off < _SINGULAR:
        # M is singular or only stiff. It is singular if nothing is lost where the lifetime is longest.
        longest = np.nan_to_num(np.abs(lifetime)) * (np.abs(lifetime) >= 1e-3 * comm.max(np.abs(lifetime)))
        lost, bound = (comm.dot(longest, part) for part in operator.adjoint(np.ones(load.shape) * pencil.time.shares))
        if not abs(lost) > 100 * EPSILON * bound:
            raise Persists(False, longest)
    if comm.max(lifetime <= 0):
        # High order can undershoot, so the doubt is settled: do the productions alone sustain the population?
        others = [piece for piece in pencil.terms if piece.role == "passage"]
        productions = [replace(piece, role="birth") for piece in pencil.terms if piece.role == "production"]
        grows = bool(productions) and radius(pencil.with_terms(others + productions)) >= 1
        negative = comm.sum(np.abs(load[lifetime < 0]).sum()) / comm.sum(np.abs(load).sum())
        if grows or (pencil.signed and negative > 0.02):
            raise Persists(True, np.maximum(-lifetime, 0))
    return solve
