"""What all terms share."""

from dataclasses import KW_ONLY, dataclass

from r0fem.messages import ModelError, quoted
from r0fem.model.binder import Binder
from r0fem.model.immutable import Immutable


@dataclass(frozen=True)
class Term(Immutable):
    """A part of the equations. Terms add up."""

    _: KW_ONLY
    name: str | None = None

    def _bind(self, binder: Binder, place: str) -> None:
        """Check this term, and add its parts to the binder. Each message begins with `place`."""
        raise ModelError(
            f"terms: {quoted(self)} is no term. Use Birth, Loss, Diffusion and the like. "
            "A class of your own must derive from one of those; for an operator of your own, use WeakForm."
        )

    def _reserved_names(self) -> tuple[str, ...]:
        """The variables that this term brings, which the model then must not use for anything else."""
        return ()
