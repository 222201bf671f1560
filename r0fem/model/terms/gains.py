"""Births and productions: gains that leave their source as it is, perhaps at a distance or after a delay."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass

from r0fem.messages import ModelError, quoted
from r0fem.model.binder import Binder
from r0fem.model.checks import as_list, choice, is_list
from r0fem.model.coefficient import ZONE, Coefficient, Value
from r0fem.model.declarations import SOURCE
from r0fem.model.system import Delay, Flow, Role
from r0fem.model.terms.base import Term

_NEGATIVE_GAIN = (
    "A gain only adds. If this is a net rate, gains less deaths, keep the gains here and give the deaths as a loss "
    "of those who die: R0 depends on both, and not only on their difference."
)
_NEGATIVE_DELAY = "The source is taken at t − delay, so a time in the past is a positive delay."


@dataclass(frozen=True)
class Gain(Term):
    """What births and productions share."""

    source: str
    target: str
    rate: Value = 1
    _: KW_ONLY
    kernel: Value | None = None
    over: Sequence[str] | None = None
    on: str | None = None
    delay: Value | Sequence[Value] | None = None
    delay_weight: Value | None = None
    rate_delayed: bool = False

    def _reserved_names(self) -> tuple[str, ...]:
        return () if self.delay_weight is None else ("lag",)

    def _bind_as(self, role: Role, binder: Binder, place: str) -> None:
        source, target = binder.ends(self.source, self.target, place)
        on = binder.inlet(self.on, place)
        across = None if on is None else binder.geometry.edges[on]
        over = self._bound_over(binder, place, across)
        kernel = self._bound_kernel(binder, place, over, across)
        rate = binder.coefficient(self.rate, f"{place}, rate", source, if_negative=_NEGATIVE_GAIN, is_gain=True)
        if across in rate.variables:
            raise ModelError(
                f"{place}, rate: {rate.text} depends on {across}, which is fixed on the edge {on}. "
                f"For the parent's value, move that factor to the kernel, and write {across}{SOURCE} there."
            )
        delay = self._bound_delay(binder, place)
        binder.couple(Flow(place, self.name, role, source, target, rate, kernel, over, on, delay))

    def _bound_over(self, binder: Binder, place: str, across: str | None) -> tuple[int, ...]:
        """The numbers of the axes to integrate along. They must include the one that the edge lies `across`."""
        axes = binder.axes
        if self.kernel is None:
            if self.on is not None or self.over is not None:
                raise ModelError(
                    f"{place}: `on` and `over` need a kernel. Add one; kernel = 1 sums over everyone alike."
                )
            return ()
        binder.need_space(f"{place}, kernel")
        if self.over is None and self.on is not None and len(axes) > 1:
            example = list(axes) if across is None else [across]
            raise ModelError(f"{place}: with two axes, `on` needs `over` to say whom it counts. Add over = {example}.")
        stated = axes if self.over is None else as_list(self.over)
        names = {choice(name, axes, f"{place}, over", "axis") for name in stated}
        if not names or (across is not None and across not in names):
            raise ModelError(f"{place}, over: an axis is missing. Add {across or 'one'}.")
        if binder.geometry.mesh is not None and len(names) < len(axes):
            raise ModelError(
                f"{place}, over: on a mesh, a kernel integrates along both axes. Use `axes` for the domain."
            )
        return tuple(index for index, axis in enumerate(axes) if axis in names)

    def _bound_kernel(
        self, binder: Binder, place: str, over: tuple[int, ...], across: str | None
    ) -> Coefficient | None:
        if self.kernel is None:
            return None
        integrated = [binder.axes[index] for index in over]
        at_target = {name for name in binder.local if name != across}
        at_source = {name + SOURCE for name in (*integrated, ZONE, *binder.background)}
        return binder.coefficient(self.kernel, f"{place}, kernel", self.source, at_target | at_source, is_gain=True)

    def _bound_delay(self, binder: Binder, place: str) -> Delay | None:
        self._check_delay(place)
        if self.delay is None:
            return None
        lags = [
            binder.quantity(lag, f"{place}, delay", binder.time, if_negative=_NEGATIVE_DELAY)
            for lag in as_list(self.delay)
        ]
        if self.delay_weight is None:
            return Delay(lags[0], None, None, self.rate_delayed)
        low, high = lags
        if not low.variables and not high.variables and low({}) >= high({}):
            raise ModelError(
                f"{place}, delay: {quoted(self.delay)} is empty. Give the shorter lag first; "
                "for a fixed delay, give one number and no delay_weight."
            )
        weight = binder.quantity(self.delay_weight, f"{place}, delay_weight", binder.time | {"lag"})
        return Delay(low, high, weight, self.rate_delayed)

    def _check_delay(self, place: str) -> None:
        if not isinstance(self.rate_delayed, bool):
            raise ModelError(f"{place}, rate_delayed: {quoted(self.rate_delayed)} is neither true nor false. Give one.")
        if self.delay is None and self.rate_delayed:
            raise ModelError(f"{place}: rate_delayed needs a delay. Add one.")
        is_spread = is_list(self.delay)
        has_weight = self.delay_weight is not None
        if is_spread != has_weight or (is_spread and len(as_list(self.delay)) != 2):
            raise ModelError(
                f"{place}: a spread of delays needs both delay = [lo, hi] and delay_weight, its density. Give both. "
                "With a fixed delay, a weight such as survival is a factor of the rate."
            )


@dataclass(frozen=True)
class Birth(Gain):
    """du_target/dt += rate(x, t) ∫ kernel(x, x_src) u_source(x_src, t − delay) dx_src; a part of B.

    With no `kernel` the source is read at x. `over` names the axes to integrate along, and `on` the
    edge through which the births flow in. `delay = [lo, hi]` integrates delay_weight(lag) × u(t − lag)
    over the lags. With `rate_delayed`, the rate and the kernel are also taken at t − delay.
    """

    def _bind(self, binder: Binder, place: str) -> None:
        self._bind_as("birth", binder, place)


@dataclass(frozen=True)
class Production(Gain):
    """As `Birth`, but a part of M: shedding, or maturation after a delay."""

    def _bind(self, binder: Binder, place: str) -> None:
        self._bind_as("production", binder, place)
