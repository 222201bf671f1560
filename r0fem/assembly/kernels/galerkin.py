"""Cores that project a sharp coupling onto the panels at both its ends.

    C_ab = ∫∫ ψ_a(x) c(x, y) χ_b(y) dy dx / (∫ ψ_a² ∫ χ_b²).

The error in R0 is then the product of what the panels miss of the two eigenfunctions, however sharp c is. For a
stationary coupling on a line, the double integral is

    ∫ c(d) W_ab(d) dd,    W_ab(d) = ∫ ψ_a(x) χ_b(x − d) dx,

which is exact for the piecewise polynomials of displacement.py. In the plane the singular value decomposition gives
c(d) = Σ_r p_r(d_1) q_r(d_2), and so C = Σ_r P_r ⊗ Q_r, with the cores P_r and Q_r of p_r and q_r on their lines.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from r0fem.assembly.intervals import Intervals, ranges, slices
from r0fem.assembly.kernels.basis import Expansion, TensorBasis
from r0fem.assembly.kernels.coupling import PairFunction, Places
from r0fem.assembly.kernels.cubature import adaptive_moments
from r0fem.assembly.kernels.displacement import Displaced
from r0fem.spaces.elements import gauss
from r0fem.spaces.panels import Panels, gauss_basis

# Bounds the temporary arrays.
_POINTS_PER_BATCH = 100_000


def line_core(coupling: PairFunction, expansion: Expansion) -> sp.csr_matrix:
    """The core of a coupling on one axis."""
    (panels,) = expansion.targets.axes
    displaced = Displaced(coupling, panels.nodes[None, [0, -1]])
    if not displaced.is_stationary():
        basis = TensorBasis((panels, panels))
        moments = adaptive_moments(_OnSquare(coupling), basis, expansion.accuracy, expansion.richer)
        inverse_mass = sp.diags(1 / panels.weights)
        return sp.csr_matrix(inverse_mass @ moments @ inverse_mass)

    basis, moments = displaced.projected([panels.widths.min()], expansion.accuracy, expansion.richer)
    rows, columns, (blocks,) = _convolutions(panels, basis.axes[0], moments)
    starts = np.searchsorted(rows, np.arange(panels.count + 1))
    return sp.bsr_matrix((blocks, columns, starts), shape=(panels.size, panels.size)).tocsr()


def plane_factors(coupling: PairFunction, expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The matrices P_r and Q_r, as (terms, functions, functions), of a stationary coupling in the plane."""
    axes = expansion.targets.axes
    displaced = Displaced(coupling, np.array([panels.nodes[[0, -1]] for panels in axes]))
    scales = [panels.widths.min() for panels in axes]
    basis, moments = displaced.projected(scales, expansion.accuracy, expansion.richer)
    first, second = (
        _dense_convolutions(panels, in_d, profiles)
        for panels, in_d, profiles in zip(axes, basis.axes, _separated(moments, expansion.accuracy), strict=True)
    )
    return _recompressed(first, second, axes, expansion.accuracy * np.abs(moments).sum())


@dataclass(frozen=True, eq=False)
class _OnSquare:
    """A coupling on one axis, as a function on the square of targets and sources."""

    coupling: PairFunction

    @property
    def has_kinks(self) -> bool:
        return self.coupling.has_kinks

    def values(self, x: Places) -> np.ndarray:
        return self.coupling.values(x[:1], x[1:])

    def labels(self, x: Places) -> np.ndarray:
        return self.coupling.labels(x[:1], x[1:])

    def sums(self, x: Places) -> np.ndarray:
        return self.coupling.sums(x[:1], x[1:])


def _separated(moments: np.ndarray, accuracy: float) -> tuple[np.ndarray, np.ndarray]:
    """The moments (functions, terms) of p_r and of q_r.

    By Young's inequality a convolution's norm is at most ∫ |c|. So terms are dropped by their share of that.
    """
    rows = np.flatnonzero(moments.any(axis=1))
    columns = np.flatnonzero(moments.any(axis=0))
    if not len(rows):
        return moments[:, :1], moments.T[:, :1]
    left, values, right = np.linalg.svd(moments[np.ix_(rows, columns)], full_matrices=False)
    masses = values * np.abs(left).sum(axis=0) * np.abs(right).sum(axis=1)
    terms = _terms_needed(masses, accuracy * np.abs(moments).sum())
    first = np.zeros((moments.shape[0], terms))
    second = np.zeros((moments.shape[1], terms))
    first[rows] = left[:, :terms] * values[:terms]
    second[columns] = right[:terms].T
    return first, second


def _terms_needed(norms: np.ndarray, allowed: float) -> int:
    """How many of the first terms leave out no more than is allowed."""
    tails = np.cumsum(norms[::-1])[::-1]
    return max(1, int(np.count_nonzero(tails > allowed)))


def _recompressed(
    first: np.ndarray, second: np.ndarray, axes: tuple[Panels, ...], allowed: float
) -> tuple[np.ndarray, np.ndarray]:
    """The same sum in fewer terms, since the panels cannot tell apart details of c that are far finer than they are."""
    scales = [np.sqrt(np.outer(panels.weights, panels.weights)) for panels in axes]
    triangles = [
        np.linalg.qr((factors * scale).reshape(len(factors), -1).T, mode="r")
        for factors, scale in zip((first, second), scales, strict=True)
    ]
    left, values, right = np.linalg.svd(triangles[0] @ triangles[1].T, full_matrices=False)
    # These are Frobenius norms in orthonormal bases, and so bound the norms of the terms as operators.
    terms = _terms_needed(values, allowed)
    if terms == len(first) or not values[0]:
        return first, second
    roots = np.sqrt(values[:terms, None])
    mixed_first = np.tensordot(right[:terms] @ triangles[1] / roots, first, 1)
    mixed_second = np.tensordot(left.T[:terms] @ triangles[0] / roots, second, 1)
    return mixed_first, mixed_second


def _dense_convolutions(panels: Panels, in_d: Panels, moments: np.ndarray) -> np.ndarray:
    rows, columns, blocks = _convolutions(panels, in_d, moments)
    per_panel = panels.degree + 1
    cores = np.zeros((len(blocks), panels.count, per_panel, panels.count, per_panel))
    cores[:, rows, :, columns] = blocks.transpose(1, 0, 2, 3)
    return cores.reshape(len(blocks), panels.size, panels.size)


def _convolutions(panels: Panels, in_d: Panels, moments: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The cores of some polynomials on the panels `in_d`, which have the `moments` (functions, terms).

    Returns the target's and the source's panel of each pair within reach, and the blocks (terms, pairs, a, b).
    """
    terms = moments.shape[1]
    per_panel = panels.degree + 1
    profiles = moments / in_d.weights[:, None]
    rows, columns, pieces = _pieces(panels, in_d, profiles.reshape(in_d.count, -1).any(axis=1))

    # W has the degree 2 p + 1 on each piece.
    order = per_panel + in_d.degree // 2 + 1
    blocks = np.zeros((len(rows), per_panel**2, terms))
    for batch in slices(len(pieces), _POINTS_PER_BATCH // (order * per_panel)):
        pair = pieces.owner[batch]
        d, weights = (values.T for values in pieces[batch].gauss_rule(order))
        panel = in_d.panel_of(d.mean(axis=1))
        local = (d - in_d.nodes[panel, None]) / in_d.widths[panel, None]
        weighted = gauss_basis(in_d.degree, local) * weights[:, :, None]
        by_piece = _correlations(panels, rows[pair], columns[pair], d).transpose(0, 2, 1) @ weighted

        # This matrix takes a polynomial in d to the blocks of its core. A pair's pieces may repeat a panel.
        pairs, starts = np.unique(pair, return_index=True)
        shape = (len(pairs) * per_panel**2, in_d.size)
        to_blocks = sp.bsr_matrix((by_piece, panel, np.append(starts, len(pair))), shape=shape)
        blocks[pairs] += (to_blocks @ profiles).reshape(len(pairs), -1, terms)
    return rows, columns, blocks.transpose(2, 0, 1).reshape(terms, len(rows), per_panel, per_panel)


def _pieces(panels: Panels, in_d: Panels, is_live: np.ndarray) -> tuple[np.ndarray, np.ndarray, Intervals]:
    """The pairs of panels within reach, and for each the intervals of d on which both W and c are polynomials."""
    live = np.flatnonzero(is_live) if is_live.any() else np.zeros(1, int)
    starts = panels.nodes[:-1]
    stops = panels.nodes[1:]
    first = np.searchsorted(stops, starts - in_d.nodes[live[-1] + 1], side="right")
    rows, columns = ranges(first, np.searchsorted(starts, stops - in_d.nodes[live[0]]))

    pairs = np.arange(len(rows))
    whole = Intervals(pairs, starts[rows] - stops[columns], stops[rows] - starts[columns])
    crossed, node = ranges(np.searchsorted(in_d.nodes, whole.start), np.searchsorted(in_d.nodes, whole.stop))
    places = [starts[rows] - starts[columns], stops[rows] - stops[columns], in_d.nodes[node]]
    pieces = whole.split(np.concatenate([pairs, pairs, crossed]), np.concatenate(places))
    return rows, columns, pieces[is_live[in_d.panel_of(pieces.start + pieces.length / 2)]]


def _correlations(panels: Panels, rows: np.ndarray, columns: np.ndarray, d: np.ndarray) -> np.ndarray:
    """W_ab(d) / (∫ ψ_a² ∫ χ_b²) as (pieces, points, a b), for the displacements d (pieces, points)."""
    points, weights = gauss(panels.degree + 1)
    target_width = panels.widths[rows, None, None]
    source_width = panels.widths[columns, None, None]
    # Places are measured from the start of the target's panel.
    source_start = (panels.nodes[columns] - panels.nodes[rows])[:, None, None] + d[:, :, None]
    low = np.maximum(source_start, 0)
    length = np.minimum(source_start + source_width, target_width) - low
    x = low + length * points
    at_target = gauss_basis(panels.degree, x / target_width)
    at_source = gauss_basis(panels.degree, (x - source_start) / source_width)
    at_source *= (length * weights / (target_width * source_width))[..., None]
    correlations = at_target.transpose(0, 1, 3, 2) @ at_source / np.outer(weights, weights)
    return correlations.reshape(*d.shape, -1)
