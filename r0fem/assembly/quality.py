"""How carefully a resolution is integrated."""

from dataclasses import dataclass

from r0fem.tolerances import CompressionBudget

# A richer rule has this many more Gauss points, and so is exact for six more degrees. Its own error is then negligible
# beside that of the ordinary rule, which it checks.
_RICHER_POINTS = 3


@dataclass(frozen=True)
class Quality:
    """`accuracy` bounds the compression of kernels and of time-dependent coefficients.

    A `lean` discretisation, for a large fixed mesh, takes the least quadrature and memory that keep the order.
    Richer rules in space or time serve to check the ordinary ones.
    """

    accuracy: float
    lean: bool = False
    richer_in_space: bool = False
    richer_in_time: bool = False

    def points(self, degree: int) -> int:
        """The quadrature points along an axis of a cell."""
        # degree + 1 points integrate u v exactly, and one more leaves room for a coefficient.
        count = degree + 1 if self.lean else degree + 2
        if self.richer_in_space:
            count += _RICHER_POINTS
        return count

    @property
    def separation(self) -> float:
        """The accuracy of splitting a coefficient in space and time."""
        if self.richer_in_time:
            return CompressionBudget(self.accuracy).checking_separation
        return self.accuracy

    @property
    def extra_times(self) -> int:
        """The sampled times in a step, beyond its nodes."""
        return _RICHER_POINTS if self.richer_in_time else 0
