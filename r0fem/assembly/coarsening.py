"""Coarser spaces for multigrid and for start vectors: lower degrees, then coarser grids or aggregates."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cache, partial

import scipy.sparse as sp

from r0fem.assembly.pencil import KroneckerTerm
from r0fem.linalg.operators import Coarsening
from r0fem.linalg.sparse import Sparse, combine, sparse_matrix
from r0fem.spaces.dofmap import DofMap
from r0fem.spaces.resolution import Scheme
from r0fem.spaces.triangles import Triangles

_SMOOTHED_DEGREE = 2


def coarsening(
    unknowns: DofMap, schemes: Mapping[str, Scheme], pieces: list[KroneckerTerm], above: tuple[Sparse, ...] = ()
) -> Coarsening | None:
    """The next space below `unknowns`, which the prolongations `above` lead to from the pieces' own."""
    mesh, degree = unknowns.mesh, unknowns.degree
    if mesh.dim < 2:
        return None
    own = [schemes[name] for name in unknowns.spaces]
    # A point smoother fails on upwind fluxes, at high degree, and where diffusion has one direction only.
    smooths = degree <= _SMOOTHED_DEGREE and all(all(scheme.continuous) or not any(scheme.moves) for scheme in own)
    if degree == 1 and isinstance(mesh, Triangles):
        return _algebraic(unknowns, pieces, above) if all(all(scheme.continuous) for scheme in own) else None
    coarser = mesh if degree > 1 else mesh.coarsened()
    if coarser is None:
        return None
    lower = max(1, degree // 2)
    spaces = {name: coarser.space(lower, space.continuous, space.fixed) for name, space in unknowns.spaces.items()}
    if not all(space.size for space in spaces.values()):
        return None
    coarse = DofMap(spaces, unknowns.comm)
    prolongation = unknowns.prolongation(coarse)
    return Coarsening(
        prolongation, smooths, cache(partial(coarsening, coarse, schemes, pieces, (*above, prolongation)))
    )


def _algebraic(unknowns: DofMap, pieces: list[KroneckerTerm], above: tuple[Sparse, ...]) -> Coarsening | None:
    terms = []
    for piece in pieces:
        if piece.role == "passage" and isinstance(matrix := piece.matrix, Sparse):
            for prolongation in above:
                matrix = matrix.projected(prolongation)
            terms.append((piece.time_matrix.sum() / piece.time_matrix.shape[0], matrix))
    matrix = combine(terms)
    if len(unknowns.spaces) > 1:
        # An aggregate must not mix compartments.
        entries, layout = matrix.csr.tocoo(), unknowns.layout
        kept = unknowns.compartment_of(entries.row + layout.start) == unknowns.compartment_of(entries.col)
        matrix = sparse_matrix(
            layout, layout, sp.csr_matrix((entries.data[kept], (entries.row[kept], entries.col[kept])), entries.shape)
        )
    step = None
    for prolongation in reversed(unknowns.comm.backend.algebraic_prolongations(matrix)):
        step = Coarsening(prolongation, True, partial(lambda below: below, step))
    return step
