"""A flow with a kernel, as matrices L C Rᵀ with their factors in time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import replace

import numpy as np

from r0fem.assembly.integrator import Integrator
from r0fem.assembly.kernels.banded import is_banded
from r0fem.assembly.kernels.basis import Expansion
from r0fem.assembly.kernels.choice import PanelChoice, choose_panels
from r0fem.assembly.kernels.coupling import Coupling
from r0fem.assembly.kernels.cubature import TooNarrow
from r0fem.assembly.kernels.factors import sorted_factors
from r0fem.assembly.kernels.moments import End
from r0fem.assembly.kernels.overlaps import Overlaps
from r0fem.assembly.separation import Separation, interpolative_decomposition
from r0fem.linalg.layout import Layout
from r0fem.linalg.low_rank import Core, LowRank
from r0fem.linalg.sparse import SpaceMatrix, Sparse
from r0fem.messages import ModelError
from r0fem.model.declarations import SOURCE
from r0fem.model.system import Flow
from r0fem.spaces.points import Points

# Signs are checked at about this many times, in this many cells for the rate, and between this many for the kernel.
_CHECKED_TIMES = 16
_CHECKED_RATE_CELLS = 2000
_CHECKED_KERNEL_CELLS = 90
# The richer rules project the panels onto triangles at this many more degrees.
_RICHER_OVERLAP_DEGREE = 2


class Kernel:
    """One flow with a kernel, on one discretisation."""

    def __init__(self, flow: Flow, integrator: Integrator) -> None:
        self.flow = flow
        self.integrator = integrator
        self.factors = sorted_factors(flow, integrator.setting.axes)
        self.coupling = Coupling(self.factors.coupling, integrator.setting, integrator.mesh)

    def matrices(self, times: np.ndarray) -> Iterator[tuple[SpaceMatrix, np.ndarray]]:
        """Matrices K_j with factors a_j (times), such that the term at times[i] is Σ_j a_j[i] K_j. Collective.

        A dispersal stands as in M: what leaves, less what arrives.
        """
        with self.integrator.comm.together():
            self._check_signs(times)
            season = np.broadcast_to(self.factors.season({"t": times}), times.shape)
            choice = self._choice(times)
            expansion = choice.expansion(self.coupling, self.flow.over, self.integrator)
            overlaps = self._overlaps(expansion)
        target = self._target(expansion, overlaps)
        source = self._source(expansion, overlaps)
        chosen, factors = self._separation(target, source, times)

        varies = self.integrator.setting.varies_in_time
        is_dispersal = self.flow.role == "passage"
        for index, t in enumerate(times[chosen]):
            # What does not vary in time is built once, and shared.
            if index == 0 or varies(target.factor):
                left = target.moments(t, with_totals=is_dispersal)
            if index == 0 or varies(source.factor):
                right = source.moments(t)
            if index == 0 or varies(self.factors.coupling):
                core = self._core(choice, expansion, target.layout, source.layout, t)

            arriving = LowRank(left.matrix, core, right.matrix, self._is_sparse(core, expansion))
            factor = season * factors[index]
            if is_dispersal:
                yield arriving, -factor
                yield self._leaving(left.totals, core, source, t), factor
            else:
                yield arriving, factor

    def _choice(self, times: np.ndarray) -> PanelChoice:
        choices = self.integrator.panel_choices
        if self.flow.place not in choices:
            choices[self.flow.place] = choose_panels(self.coupling, self.flow, self.integrator, times)
        return choices[self.flow.place]

    def _is_sparse(self, core: Core, expansion: Expansion) -> bool:
        """The first core on a mesh settles this, so that those which check it share out their errors alike."""
        choices = self.integrator.panel_choices
        choice = choices[self.flow.place]
        if choice.is_sparse is None:
            choice = replace(choice, is_sparse=is_banded(self.flow, core, expansion, choice.limited, self.integrator))
            choices[self.flow.place] = choice
        return bool(choice.is_sparse)

    def _overlaps(self, expansion: Expansion) -> Overlaps | None:
        integrator = self.integrator
        if integrator.mesh.is_tensor_grid or not expansion.projected:
            return None
        degree = integrator.degree + (_RICHER_OVERLAP_DEGREE if expansion.richer else 0)
        return Overlaps.of(integrator.mesh, np.sort(integrator.dofmap.own_cells), expansion.targets, degree)

    def _core(self, choice: PanelChoice, expansion: Expansion, rows: Layout, columns: Layout, t: float) -> Core:
        try:
            return choice.core.matrix(self.coupling.at(t), expansion, rows, columns)
        except TooNarrow:
            raise ModelError(
                f"{self.flow.place}: the kernel has a ridge that is too narrow to be integrated, beside the size of "
                "the domain. Check the units of its width. If they are right, state that movement with Advection and "
                "Diffusion."
            ) from None

    def _target(self, expansion: Expansion, overlaps: Overlaps | None) -> End:
        integrator = self.integrator
        assert self.flow.target is not None
        return End(
            compartment=self.flow.target,
            dofmap=integrator.test_dofmap,
            factor=self.factors.target,
            setting=integrator.setting,
            rules=self._target_rules(),
            basis=expansion.targets,
            layout=Layout.even(integrator.comm, expansion.targets.size),
            overlaps=overlaps,
        )

    def _source(self, expansion: Expansion, overlaps: Overlaps | None) -> End:
        integrator = self.integrator
        return End(
            compartment=self.flow.source,
            dofmap=integrator.dofmap,
            factor=self.factors.source,
            setting=integrator.setting,
            rules=self._cell_rules(),
            basis=expansion.sources,
            layout=Layout.even(integrator.comm, expansion.sources.size),
            overlaps=overlaps,
        )

    def _target_rules(self) -> Iterable[Points]:
        if self.flow.on is None:
            return self._cell_rules()
        with self.integrator.comm.together():
            return list(self.integrator.edge_rules(self.flow.on))

    def _cell_rules(self) -> Iterable[Points]:
        # They are made on first use, and the search for cuts may raise on one rank alone.
        with self.integrator.comm.together():
            return self.integrator.cell_rules

    def _separation(self, target: End, source: End, times: np.ndarray) -> Separation:
        """The times at which to assemble. The term is linear in the factor of one end, but not in two together."""
        setting = self.integrator.setting
        varying = [end for end in (target, source) if setting.varies_in_time(end.factor)]
        if len(varying) > 1 or setting.varies_in_time(self.factors.coupling):
            return Separation.every_time(len(times))
        if not varying:
            return Separation.constant(len(times))
        (end,) = varying
        samples = (setting.evaluate(end.factor, points, times[:, None, None]) for points in end.rules)
        return interpolative_decomposition(
            samples, len(times), self.integrator.comm, self.integrator.quality.separation
        )

    def _leaving(self, totals: np.ndarray, core: Core, source: End, t: float) -> Sparse:
        """The loss that balances the arrivals exactly: its rate is g Σ m_a C_ab χ_b, with `totals` m_a = ∫ f ψ_a."""
        own_totals = totals[core.rows.start : core.rows.stop]
        coefficients = self.integrator.comm.concatenate(core.apply(own_totals, transposed=True))
        return self.integrator.weighted_mass(
            source.compartment, lambda points: source.times_factor(coefficients, points, t)
        )

    def _check_signs(self, times: np.ndarray) -> None:
        """The factors may have either sign, so the rate and the kernel are evaluated whole, which checks them."""
        integrator = self.integrator
        t = times[:: max(1, len(times) // _CHECKED_TIMES), None, None]
        integrator.setting.evaluate(self.flow.rate, integrator.sample(_CHECKED_RATE_CELLS), t)

        kernel = self.flow.kernel
        if kernel is None or kernel.densities:
            return
        points = integrator.sample(_CHECKED_KERNEL_CELLS)
        variables = {"t": t}
        for name, values in points.place(integrator.setting.axes).items():
            flat = np.broadcast_to(values, points.shape).ravel()
            variables[name] = flat[:, None]
            variables[name + SOURCE] = flat
        kernel(variables)
