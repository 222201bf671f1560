"""Finite differences in the logarithm of a parameter."""

import numpy as np
import pytest
from helpers import single

from r0fem import Birth, Loss
from r0fem.analyses.differences import FiniteDifference


def derivative(function, rate="p"):
    def values(systems):
        return [function(system.constants["p"]) for system in systems]

    model = single(Loss("u", 1), Birth("u", "u", rate), domain=None, parameters={"p": 2.0})
    return FiniteDifference(1e-4).derivative(model, "p", values)


@pytest.mark.parametrize("rate", ["p", "2 - p", "p - 2"], ids=["both sides", "from below", "from above"])
def test_every_stencil_is_of_second_order(rate):
    assert derivative(np.sin, rate) == pytest.approx(2 * np.cos(2), abs=1e-6)


@pytest.mark.parametrize("function", [lambda p: abs(p - 2), lambda p: np.sign(p - 2)], ids=["kink", "jump"])
def test_there_is_no_derivative_at_a_kink_or_a_jump(function):
    assert np.isnan(derivative(function))
