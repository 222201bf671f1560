"""Made-up daily weather, a host-vector model that it drives, and that model's R0 by monodromy matrices."""

import numpy as np
from scipy.linalg import eigvals, expm
from scipy.optimize import brentq
from scipy.signal import lfilter

from r0fem import Birth, Box, Diffusion, Loss, Model, Table

LENGTH = 20
DIFFUSION = 0.5
GRADIENT = 0.3
GAUSS = 0.5 + np.array([-1, 1]) / np.sqrt(12)


def weather(days, seed):
    """A season with warm and cold spells."""
    spells = lfilter([1.8], [1, -0.7], np.random.default_rng(seed).standard_normal(days))
    return 20 + 4 * np.cos(2 * np.pi * np.arange(days) / days) + spells


def host_vector(celsius, interpolation, axes="", biting=0.04):
    """Vectors bite only above 18 degrees, and it is warmer at larger x. So that kink travels with the weather."""
    days = len(celsius)
    terms = [Birth("h", "v", "biting*max(T - 18, 0)"), Birth("v", "h", 0.3), Loss("h", 0.2), Loss("v", "2/T")]
    if axes:
        terms += [Diffusion("h", DIFFUSION), Diffusion("v", DIFFUSION)]
    return Model(
        ["v", "h"],
        domain=Box(**dict.fromkeys(axes, (0, LENGTH))) if axes else None,
        period=days,
        tables={"weather": Table(np.arange(days), celsius, interpolation, period=days)},
        parameters={"biting": biting, "T": f"weather(t) + {GRADIENT}*x" if axes else "weather(t)"},
        terms=terms,
    )


class Monodromy:
    """The same model in cosine modes, or with one `mode` in one place, by Magnus's method of order 4."""

    def __init__(self, celsius, interpolation, modes=1, parts=1, biting=0.04):
        days = len(celsius)
        self.period = days
        self.step = 1 / parts
        starts = np.arange(days * parts) / parts
        times = starts[:, None] + self.step * GAUSS
        if interpolation == "step":
            temperature = celsius[times.astype(int)]
        else:
            temperature = np.interp(times, np.arange(days), celsius, period=days)

        x = LENGTH / 1000 * np.add.outer(np.arange(1000), GAUSS).ravel() if modes > 1 else np.zeros(1)
        waves = np.pi * np.arange(modes) / LENGTH
        basis = np.cos(np.outer(x, waves))
        basis /= np.linalg.norm(basis, axis=0)
        products = (basis[:, :, None] * basis[:, None]).reshape(len(x), -1)
        temperature = temperature[..., None] + GRADIENT * x

        def projected(rate):
            return (rate @ products).reshape(*times.shape, modes, modes)

        one = projected(np.ones(temperature.shape))
        spreading = DIFFUSION * np.diag(waves**2)
        self.births = np.block([[0 * one, projected(biting * np.maximum(temperature - 18, 0))], [0.3 * one, 0 * one]])
        self.losses = np.block([[projected(2 / temperature) + spreading, 0 * one], [0 * one, 0.2 * one + spreading]])

    def growth_rate(self, divisor=1.0):
        """The Floquet exponent, with the births divided by a number."""
        first, second = np.moveaxis(self.step * (self.births / divisor - self.losses), 1, 0)
        steps = expm((first + second) / 2 + (second @ first - first @ second) / np.sqrt(48))
        product = np.eye(steps.shape[-1])
        for step in steps:
            product = step @ product
        return np.log(np.abs(eigvals(product)).max()) / self.period

    def r0(self):
        return brentq(self.growth_rate, 0.3, 4, xtol=1e-11)
