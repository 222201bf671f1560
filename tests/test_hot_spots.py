"""A narrow hot spot far from a wide one, which the first meshes favour."""

import numpy as np
import pytest
from helpers import SQUARE, assert_meets, single
from scipy import sparse
from scipy.sparse.linalg import eigsh

from r0fem import Birth, Box, Diffusion, Loss


def radial_r0(height, width, diffusion, loss=1.0, cells=4000):
    """Of births height × exp(-r²/width²) in the whole plane, by finite volumes along the radius."""
    step = 6 * width / cells
    r = step * (np.arange(cells) + 0.5)
    conductance = diffusion * np.arange(1, cells)
    diagonal = np.append(conductance, 0) + np.append(0, conductance) + loss * r * step
    M = sparse.diags_array([diagonal, -conductance, -conductance], offsets=[0, 1, -1], format="csc")
    B = sparse.diags_array(r * step * height * np.exp(-((r / width) ** 2)), format="csc")
    return eigsh(B, 1, M, sigma=height / loss, v0=np.ones(cells))[0][0]


@pytest.mark.parametrize(
    ("height", "width", "diffusion", "x", "y"), [(1.2, 0.02, 4e-6, 0.83, 0.79), (1.16, 0.006, 1.7e-7, 0.799, 0.716)]
)
def test_the_narrow_spot_is_found(height, width, diffusion, x, y):
    exact = radial_r0(height, width, diffusion)
    assert 1.005 < exact / radial_r0(1, 0.1, diffusion) < 1.05
    births = f"exp(-((x - 0.3)^2 + (y - 0.35)^2)/0.1^2) + {height}*exp(-((x - {x})^2 + (y - {y})^2)/{width}^2)"
    model = single(Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", births), domain=SQUARE)
    assert_meets(model, exact, tol=1e-3, fields=False)


def test_the_narrow_spot_is_found_where_births_lead_through_other_groups():
    # Each group infects only the other, so no cell can grow by itself.
    height, width, diffusion = 1.16, 0.006, 1.7e-7
    births = f"exp(-((x - 0.3)^2 + (y - 0.35)^2)/0.1^2) + {height}*exp(-((x - 0.799)^2 + (y - 0.716)^2)/{width}^2)"
    terms = Diffusion("u", diffusion), Loss("u", 1), Birth("u", "u", births, kernel="g != g_src", over=["g"])
    model = single(*terms, domain=Box(x=(0, 1), y=(0, 1), groups={"g": 2}))
    assert_meets(model, radial_r0(height, width, diffusion), tol=3e-3, fields=False)
