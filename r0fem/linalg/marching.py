"""Solves an operator on a period step by step, as if nothing came before the period's start.

As a preconditioner this leaves GMRES only what the end of a period hands to its start, I − Φ(T, 0). It costs a
solver for each step, and suits coefficients that vary too much for their average to stand in for them.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from r0fem.linalg.multigrid import Inverse
from r0fem.linalg.operators import Operator, Product


def marching_inverse(operator: Operator, inverse: Callable[[Operator], Inverse]) -> Inverse:
    stages, times = operator.stages, [sp.csr_matrix(item.time) for item in operator.products]
    steps = []
    for start in range(0, operator.shape[1], stages):
        own, blocks, links = slice(start, start + stages), [], []
        for item, time in zip(operator.products, times, strict=True):
            rows = time[own].toarray()
            earlier = np.flatnonzero(rows[:, :start].any(axis=0))
            blocks += [Product(item.space, rows[:, own], item.derivative)] if rows[:, own].any() else []
            links += [(item.space, earlier, rows[:, earlier])] if len(earlier) else []
        step = replace(operator, products=tuple(blocks), time_weights=operator.time_weights[own])
        steps.append((own, inverse(step), links))

    def solve(right_side: np.ndarray, transposed: bool) -> np.ndarray:
        nodes = right_side.copy()
        for own, solve_step, links in reversed(steps) if transposed else steps:
            for matrix, earlier, weights in () if transposed else links:
                nodes[:, own] -= matrix.apply(nodes[:, earlier] @ weights.T)
            nodes[:, own] = solved = solve_step(np.ascontiguousarray(nodes[:, own]), transposed)
            for matrix, earlier, weights in links if transposed else ():
                nodes[:, earlier] -= matrix.apply(solved, transposed=True) @ weights
        return nodes

    return solve
