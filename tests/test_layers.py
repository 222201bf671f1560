"""Thin layers: at the edges of a habitat, and where a drift piles the population up."""

import numpy as np
import pytest
from helpers import ROOT, single
from scipy.optimize import brentq

import r0fem
from r0fem import Birth, Diffusion, Loss


def r0_of_habitat(half_width, diffusion):
    """With birth 1 inside and none outside, and loss 1: a cosine, joined to exponentials."""
    highest = np.pi / 2 / half_width
    wave = brentq(lambda k: k * np.tan(k * half_width) - diffusion**-0.5, 0, highest * (1 - 1e-12))
    return 1 / (1 + diffusion * wave**2)


@pytest.mark.parametrize("seed", range(12))
def test_a_narrow_habitat_that_just_beats_a_wide_one_is_found(seed):
    """It is a few layers wide, and the first cells beside it are hundreds."""
    rng = np.random.default_rng(seed)
    diffusion = 10 ** rng.uniform(-8, -5)
    half_width = diffusion**0.5 * 10 ** rng.uniform(-0.5, 1)
    exact = r0_of_habitat(0.05, diffusion) * (1 + 10 ** rng.uniform(-4, -1))
    narrow = exact / r0_of_habitat(half_width, diffusion)
    birth = f"where(abs(x - 0.2) < 0.05, 1, 0) + where(abs(x - 0.7) < {half_width}, {narrow}, 0)"
    result = r0fem.solve(single(Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", birth)), fields=False)
    assert result.converged
    assert abs(result.r0 - exact) <= result.error


def test_a_drift_is_not_taken_for_a_rival_mode():
    """The drift amplifies the resolvent by twelve orders of magnitude, over most of the domain."""
    result = r0fem.solve(r0fem.load(ROOT / "benchmarks/baselines/thin-layers.toml"), tol=1e-4, fields=False)
    assert result.converged and result.unknowns < 15_000
    # On 120 × 120 cells of degree 3, by Davidson's method.
    assert abs(result.r0 - 1.0584057) <= result.error
