"""Delays as time matrices.

A delay reads its source in the past, at one lag or over a spread of lags with a weight w:

    (D u)(t) = u(t − lag(t))        or        (D u)(t) = ∫ w(lag, t) u(t − lag) dlag,  from low(t) to high(t).

Time is discretised by discontinuous polynomials v_i on steps, so the matrix is the Galerkin projection

    D_ij = ∫ v_i(t) (D v_j)(t) dt / ∫ v_i(t)² dt,

where j also runs over earlier periods. The integrand jumps wherever t or t − lag passes from one step to the next, and
wherever w jumps. The integrals are split at all those places, so that the steps keep their order of convergence.

    weight.py   where a weight is smooth enough for Gauss's rule
    rules.py    the quadrature in the plane of t and lag
    matrix.py   the matrix that such a quadrature gives
"""

from r0fem.assembly.delays.matrix import DelayOperator, delayed_rate_matrix

__all__ = ["DelayOperator", "delayed_rate_matrix"]
