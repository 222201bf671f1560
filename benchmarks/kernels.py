"""Times whole solves with sharp kernels, at two sizes that are tenfold apart: `python benchmarks/kernels.py [KIND]...`.

Each kind is solved on a fixed mesh with ten times the unknowns, and under error control with a tenth of the reach. A
mesh that resolved the kernel would then need a hundred times the unknowns in the plane.
"""

import json
import sys
from pathlib import Path
from typing import NamedTuple

from measure import Run, measure

BUILD = Path(__file__).parent.parent / "build"
PLANE = """
compartments = ["I"]
domain = {{ axes = {{ x = [0, 1], y = [0, 1] }} }}
loss = [{{ compartment = "I", rate = "1 + 0.2*y" }}]
{terms}

[parameters]
reach = 1
distance = "sqrt((x - x_src)^2 + (y - y_src)^2)/reach"
hosts = "2*exp(-((x - 0.45)^2 + 2*(y - 0.5)^2)/0.04)"
"""
TREES = """
compartments = ["n"]
domain = { axes = { z = [0, 100] } }
loss = [{ compartment = "n", rate = 1 }]
production = [{ source = "n", target = "n", kernel = "0.98*exp(-(growth/reach)^2/2)/(reach*sqrt(2*pi))" }]
birth = [{ source = "n", target = "n", rate = "exp(-(z - 3)^2/0.5)", kernel = "0.1/(1 + exp(6 - 0.2*z_src))" }]
parameters = { reach = 1, growth = "z - 0.6 - 0.993*z_src" }
"""
EXPONENTIAL = "exp(-distance)/(2*pi*reach^2)"


def infection(kernel: str) -> str:
    return PLANE.format(terms=f'birth = [{{ source = "I", target = "I", rate = "hosts", kernel = "{kernel}" }}]')


def dispersal(kernel: str) -> str:
    jumps = f'dispersal = [{{ compartment = "I", rate = 10, kernel = "{kernel}" }}]'
    return PLANE.format(terms=jumps + '\nbirth = [{ source = "I", target = "I", rate = "hosts" }]')


class Kind(NamedTuple):
    """The fixed meshes have these `cells` along each axis, of degree 2."""

    model: str
    reach: float
    cells: tuple[int, int] = (47, 150)


KINDS = {
    "fat-tail": Kind(infection("(1 + distance^2)^-1.5/(2*pi*reach^2)"), 0.01),
    "sharp-edge": Kind(infection("(distance < 1)/(pi*reach^2)"), 0.1),
    "short-reach": Kind(infection(EXPONENTIAL), 0.01),
    "dispersal": Kind(dispersal(EXPONENTIAL), 0.02),
    "slow-growth": Kind(TREES, 0.2, (200, 2000)),
}


def row(name: str, reach: float, cells: int | None = None, before: Run | None = None) -> Run:
    options = ["--cells", cells] if cells else []
    run = measure("r0fem", "solve", BUILD / f"kernel-{name}.toml", "--json", "--set", f"reach={reach}", *options)
    ratios = ""
    if before:
        ratios = f"{run.seconds / before.seconds:.1f} × the time, {run.megabytes / before.megabytes:.1f} × the memory"
    mesh = "fixed" if cells else "adaptive"
    print(f"| {name} | {reach:g} | {mesh} | {json.loads(run.output)['unknowns']:,} | {run} | {ratios} |", flush=True)
    return run


if __name__ == "__main__":
    BUILD.mkdir(exist_ok=True)
    print("| kernel | reach | mesh | unknowns | run | against the row above |\n|---|---|---|---|---|---|", flush=True)
    for name in sys.argv[1:] or KINDS:
        kind = KINDS[name]
        (BUILD / f"kernel-{name}.toml").write_text(kind.model)
        few, many = kind.cells
        row(name, kind.reach, many, before=row(name, kind.reach, few))
        row(name, kind.reach / 10, before=row(name, kind.reach))
