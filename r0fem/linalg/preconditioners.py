"""Approximate inverses of an operator, from its average over time."""

from r0fem.linalg.direct import factorise
from r0fem.linalg.engines import engine_of
from r0fem.linalg.frequencies import ByFrequency
from r0fem.linalg.operators import Operator
from r0fem.linalg.problems import Level, Solver

# A level with no more unknowns in space is factorised: once if it is steady, else once for each frequency.
_COARSEST_STEADY = 6000
_COARSEST_PERIODIC = 2500


def suits_multigrid(operator: Operator) -> bool:
    """Whether the operator is worth coarsening, can be coarsened, and yields to the smoother."""
    coarsest = _COARSEST_STEADY if operator.is_steady else _COARSEST_PERIODIC
    if operator.layout.size <= coarsest or operator.extrusion:
        return False
    coarsening = operator.coarsening()
    return coarsening is not None and coarsening.smooths


def averaged_inverse(operator: Operator, multigrid: bool = True) -> Solver:
    """A preconditioner. The averaged problem is solved by a V-cycle where that suits, and otherwise exactly."""
    operators, levels = _hierarchy(operator, multigrid)
    if operator.derivative is not None:
        return ByFrequency(operators, levels)
    if len(levels) == 1:
        return factorise(levels[0].matrix)
    return engine_of(operator.layout.comm).multigrid(levels)


def _hierarchy(operator: Operator, multigrid: bool) -> tuple[list[Operator], list[Level]]:
    """The operator on each level, the finest first, and its average there."""
    operators = [operator]
    levels = []
    while multigrid and suits_multigrid(operator):
        coarsening = operator.coarsening()
        assert coarsening is not None
        levels.append(Level(operator.averaged(), coarsening.prolongation))
        operator = operator.coarser(coarsening)
        operators.append(operator)
    return operators, [*levels, Level(operator.averaged(), None)]
