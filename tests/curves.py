"""Models whose coefficients jump along curves, and their R0 by other means."""

from dataclasses import dataclass, replace

import numpy as np
from helpers import SQUARE, single
from scipy.optimize import brentq
from scipy.special import j0, j1, jn_zeros, k0e, k1e

import r0fem
from r0fem import Birth, Box, Diffusion, Loss


@dataclass(frozen=True)
class Reserve:
    """A disc in the endless plane, with a loss of 1 everywhere. Each pair is (inside, outside).

    The linear map `shape` takes it to an ellipse and diffusion to a tensor, which leaves R0 as it is.
    """

    radius: float = 0.5
    diffusion: tuple = (0.01, 0.1)
    birth: tuple = (2, 0.5)
    centre: tuple = (0, 0)
    shape: tuple = ((1, 0), (0, 1))

    @classmethod
    def random(cls, rng):
        radius = 10 ** rng.uniform(-1.5, 0)
        diffusion = radius**2 * 10 ** rng.uniform(-2, -0.7, 2)
        shape = np.eye(2) + rng.uniform(-0.3, 0.3, (2, 2))
        return cls(radius, tuple(diffusion), (rng.uniform(2, 4), rng.uniform(0, 0.3)), rng.uniform(-1, 1, 2), shape)

    @property
    def r0(self):
        """The density is J0(k r) inside and K0(κ r) outside, and its flux is continuous."""

        def r0_at(k):
            return self.birth[0] / (1 + self.diffusion[0] * k**2)

        def mismatch(k):
            kappa = np.sqrt(max(1 - self.birth[1] / r0_at(k), 1e-12) / self.diffusion[1])
            inner = self.diffusion[0] * k * j1(k * self.radius) / j0(k * self.radius)
            return inner - self.diffusion[1] * kappa * k1e(kappa * self.radius) / k0e(kappa * self.radius)

        first_zero = jn_zeros(0, 1)[0] / self.radius
        return r0_at(brentq(mismatch, 1e-9, first_zero * (1 - 1e-12), xtol=1e-15))

    @property
    def elasticity(self):
        """To the radius."""
        larger, smaller = (replace(self, radius=self.radius * np.exp(step)).r0 for step in (1e-5, -1e-5))
        return np.log(larger / smaller) / 2e-5

    def model(self, domain=None):
        """The default box is so wide that its edges change R0 by less than 1e-11."""
        rows = [f"({a})*(x - x0) + ({b})*(y - y0)" for a, b in np.linalg.inv(self.shape)]
        parameters = {"radius": self.radius, "x0": self.centre[0], "y0": self.centre[1]}
        parameters["inside"] = f"({rows[0]})^2 + ({rows[1]})^2 < radius^2"
        tensor = np.array(self.shape) @ np.transpose(self.shape)
        scalar = "where(inside, {}, {})".format(*self.diffusion)
        diffusion = Diffusion("u", [[f"({entry})*{scalar}" for entry in row] for row in tensor])
        birth = Birth("u", "u", "where(inside, {}, {})".format(*self.birth))
        domain = domain or Box(x=(-15, 15), y=(-15, 15))
        return single(diffusion, Loss("u", 1), birth, domain=domain, parameters=parameters)


@dataclass(frozen=True)
class Shore:
    """The unit square, with other rates below the curve y = c + c (1 − c) wave(x). Each pair is (below, above)."""

    amplitudes: tuple = (0.3, 0, 0.4)
    c: float = 0.45
    diffusion: tuple = (0.02, 0.2)
    birth: tuple = (1.5, 1)

    @classmethod
    def random(cls, rng):
        diffusion = 10 ** rng.uniform(-2.3, 0, 2)
        return cls(tuple(rng.uniform(-0.25, 0.25, 3)), rng.uniform(0.2, 0.8), diffusion, rng.uniform(0.5, 3, 2))

    @property
    def wave(self):
        return " + ".join(f"({a})*cos({k}*pi*x)" for k, a in enumerate(self.amplitudes, 1))

    def model(self, domain=SQUARE):
        return self._model(f"y < c + c*(1 - c)*({self.wave})", "D", "1", domain)

    def straightened(self):
        """The same model in the coordinate η with y = η + η (1 − η) wave(x), where a grid follows the jump."""
        wave_slope = " + ".join(f"({-a})*{k}*pi*sin({k}*pi*x)" for k, a in enumerate(self.amplitudes, 1))
        shear = f"(y*(1 - y)*({wave_slope}))"
        stretch = f"(1 + (1 - 2*y)*({self.wave}))"
        tensor = [[f"D*{stretch}", f"-D*{shear}"], [f"-D*{shear}", f"D*(1 + {shear}^2)/{stretch}"]]
        return self._model("y < c", tensor, stretch, SQUARE)

    def reference(self):
        return r0fem.solve(self.straightened(), tol=1e-9, elasticities=True, fields=False)

    def _model(self, below, diffusion, area, domain):
        parameters = {"c": self.c, "below": below, "D": "where(below, {}, {})".format(*self.diffusion)}
        birth = Birth("u", "u", "{} * (1 + x) * where(below, {}, {})".format(area, *self.birth))
        return single(Diffusion("u", diffusion), Loss("u", area), birth, domain=domain, parameters=parameters)
