"""The terms of du/dt = div(D grad u − c u) − loss u + productions + births.

A coefficient is a number, an expression, or a function whose argument names pick what it gets.

A new term is one subclass of `Term`, whose `_bind` adds its parts. An entry in FILE_TERMS lets model files use it.
"""

from r0fem.model.terms.base import Term
from r0fem.model.terms.gains import Birth, Production
from r0fem.model.terms.local import Loss, Supply, Transition
from r0fem.model.terms.movement import Advection, Boundary, Diffusion, Dispersal
from r0fem.model.terms.pulse import Pulse
from r0fem.model.terms.weak_form import WeakForm

__all__ = [
    "FILE_TERMS",
    "Advection",
    "Birth",
    "Boundary",
    "Diffusion",
    "Dispersal",
    "Loss",
    "Production",
    "Pulse",
    "Supply",
    "Term",
    "Transition",
    "WeakForm",
]

# Each term by its heading in a model file. A file's terms are bound in this order.
FILE_TERMS: dict[str, type[Term]] = {
    kind.__name__.lower(): kind
    for kind in (Diffusion, Advection, Dispersal, Loss, Transition, Birth, Production, Supply, Boundary, Pulse)
}
