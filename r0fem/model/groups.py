"""Groups: the discrete axes of a domain, such as age groups, strains and towns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True, eq=False)
class Group:
    """A discrete axis, with its `labels` as the user wrote them.

    In an expression its variable takes the `values`. They are the labels' own numbers, or if the labels are `is_text`
    their positions 0, 1, ...
    """

    name: str
    labels: tuple[str, ...]
    values: np.ndarray
    is_text: bool

    @classmethod
    def of(cls, name: str, stated: int | Sequence[str]) -> "Group":
        if isinstance(stated, int):
            return cls(name, tuple(map(str, range(stated))), np.arange(stated, dtype=float), is_text=False)
        return cls(name, tuple(stated), np.arange(len(stated), dtype=float), is_text=True)

    @property
    def count(self) -> int:
        return len(self.labels)
