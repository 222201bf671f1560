"""The weak forms of the local terms, as scikit-fem forms. u is the source, and v tests the target.

Movement and losses stand as in M, and gains as in B. Every form is linear in the fields that it takes from `w`, which
lets `tracing.py` call it only once. `lowering.py` says where each is integrated, and with which fields.

Between cells, scikit-fem's `w.idx` tells from which side u and v are seen. Side 0 is the cell that the normal n points
out of, and the jump [u] is u on side 0 less u on side 1. Each cell adds its own half of a facet's terms, as side 0 and
with its own coefficients, so a facet is visited twice and coefficients may jump on it.
"""

from numpy import ndarray
from skfem import BilinearForm, LinearForm
from skfem.assembly.form.form import FormExtraParams
from skfem.element import DiscreteField
from skfem.helpers import dot, grad, jump, mul

# In cells


@BilinearForm
def reaction(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """A loss or a gain. With rate 1, the mass matrix."""
    return w.rate * u * v


@BilinearForm
def transport(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """−div(D grad u − c u), integrated by parts."""
    return dot(mul(w.D, grad(u)) - w.c * u, grad(v))


@BilinearForm
def first_order(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """Any bilinear form of values and gradients. A user's form is brought to this shape."""
    return dot(mul(w.D, grad(u)) + w.c * u, grad(v)) + (dot(w.b, grad(u)) + w.rate * u) * v


@LinearForm
def load(v: DiscreteField, w: FormExtraParams) -> ndarray:
    """A supply f, in cells or through an edge. Also the right side of a projection."""
    return w.f * v


# Between cells, where a compartment is discontinuous


def own_side(w: FormExtraParams, *traces: ndarray) -> list[ndarray]:
    """What belongs to u and to v, where it is seen from side 0; and 0 where it is seen from side 1."""
    return [values if side == 0 else 0 * values for values, side in zip(traces, w.idx, strict=True)]


@BilinearForm
def upwind_flux(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """What flows out of a cell, at the speed outflow = max(c·n, 0), enters its neighbour."""
    own_u, _ = own_side(w, u, v)
    _, jump_v = jump(w, u, v)
    return w.outflow * own_u * jump_v


@BilinearForm
def interior_penalty(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """A cell's half of penalty [u][v] − {D grad u·n}[v] − {D grad v·n}[u], where {·} is a weighted average.

    `conormal` is Dᵀn times this side's weight. From Ern, Stephansen and Zunino, "A discontinuous Galerkin method with
    weighted averages for advection-diffusion equations with locally small and anisotropic diffusivity".
    """
    flux_u, flux_v = own_side(w, dot(w.conormal, grad(u)), dot(w.conormal, grad(v)))
    jump_u, jump_v = jump(w, u, v)
    return w.penalty * jump_u * jump_v - flux_u * jump_v - flux_v * jump_u


@BilinearForm
def junction(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """What u on side 1 gives to side 0, where they meet at a junction of a network: see `junctions.py`."""
    return first_order.form(u, v, w) * (w.idx == (1, 0))


# On the boundary


@BilinearForm
def boundary_outflow(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """What flows out of the domain, at the speed outflow = max(c·n, 0)."""
    return w.outflow * u * v


@BilinearForm
def robin(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """The outward flux is rate × u."""
    return w.rate * u * v


@BilinearForm
def nitsche(u: DiscreteField, v: DiscreteField, w: FormExtraParams) -> ndarray:
    """Nitsche's method for u = 0, where the space does not hold it. `conormal` is Dᵀn."""
    flux_u = dot(w.conormal, grad(u))
    flux_v = dot(w.conormal, grad(v))
    return w.penalty * u * v - flux_u * v - flux_v * u
