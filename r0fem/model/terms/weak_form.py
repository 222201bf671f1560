"""A term that the user writes as a scikit-fem form."""

from dataclasses import dataclass
from typing import Any

from r0fem.messages import ModelError, quoted
from r0fem.model.binder import Binder
from r0fem.model.checks import choice
from r0fem.model.pickling import picklable_form
from r0fem.model.system import Form, Role
from r0fem.model.terms.base import Term

_ROLES: dict[str, Role] = {"B": "birth", "M": "passage"}


@dataclass(frozen=True)
class WeakForm(Term):
    """A scikit-fem bilinear form over the cells, added to B or to M as it stands.

    In `form(u, v, w)`, u is the source and v tests the target. `w` holds x, h, t and the constant parameters.
    """

    source: str
    target: str
    form: Any
    part: str = "B"

    def _bind(self, binder: Binder, place: str) -> None:
        binder.need_space(place)
        role = _ROLES[choice(self.part, _ROLES, place, "part")]
        # A BilinearForm, or the bare function that it would hold.
        function = getattr(self.form, "form", self.form)
        if not callable(function):
            raise ModelError(f"{place}: {quoted(self.form)} is no form. Give a scikit-fem BilinearForm.")
        source, target = binder.ends(self.source, self.target, place)
        binder.couple(Form(place, self.name, role, source, target, function))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"form": picklable_form(self.form)}
