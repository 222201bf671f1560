"""How carefully a resolution is integrated."""

from dataclasses import dataclass

_RICHER = 3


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
        return degree + 2 - self.lean + _RICHER * self.richer_in_space

    @property
    def separation(self) -> float:
        """The accuracy of splitting a coefficient in space and time, which richer rules check too."""
        return self.accuracy / (1000 if self.richer_in_time else 1)

    @property
    def extra_times(self) -> int:
        """The sampled times in a step, beyond its nodes."""
        return _RICHER * self.richer_in_time
