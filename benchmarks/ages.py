"""Times age × 2D up to ten million unknowns, on one rank and on two: `python benchmarks/ages.py [unknowns]...`.

Births and mortality vary in space, and nothing separates. The target is under 8 GB at ten million, and time and memory
near-linear over a tenfold size. Start-up is the time on one cell. The whole takes about five minutes.
"""

import json
import sys
from pathlib import Path

from groups import BUILD, growth
from measure import Run, measure

MODEL = """
compartments = ["n"]
domain = { axes = { a = [0, 2], x = [0, 1], y = [0, 1] } }

[equations]
n = "-diff(n, a) + 0.02*lap(n) - (0.8 + 0.5*cos(pi*x)*cos(pi*y))*n"

[inflows]
n.a_min = "new((1 + 0.8*exp(-((x - 0.3)^2 + (y - 0.6)^2)/0.05))*integral(3*a*exp(-a)*n, a))"
"""
# From a separate spectral code. The coarsest size below is within the tolerance of it.
R0 = 1.0966005992
TOLERANCE = 1e-4
SIZES = (100_000, 1_000_000, 10_000_000)
DEGREE = 2


def cells(unknowns: int) -> str:
    """Along a, x and y. All three are refined alike, with four times as many cells along a side as along age."""
    along_age = round((unknowns / ((DEGREE + 1) * (4 * DEGREE) ** 2)) ** (1 / 3))
    along_side = round((unknowns / ((DEGREE + 1) * along_age)) ** (1 / 2) / DEGREE)
    return f"{along_age},{along_side},{along_side}"


def solve(model: Path, counts: str, ranks: int) -> Run:
    return measure("r0fem", "solve", model, "--json", "--cells", counts, "--degree", DEGREE, ranks=ranks)


def main(sizes: list[int]) -> None:
    BUILD.mkdir(exist_ok=True)
    model = BUILD / "age-in-a-plane.toml"
    model.write_text(MODEL)
    print(
        "| ranks | unknowns | run | error | against the row above, less start-up |\n|---|---|---|---|---|", flush=True
    )
    for ranks in (1, 2):
        start_up = solve(model, "1,2,2", ranks)
        before = None
        for size in sizes:
            run = solve(model, cells(size), ranks)
            if abs(run.r0 - R0) > TOLERANCE:
                raise SystemExit(f"With about {size:,} unknowns R0 is {run.r0}, and not {R0}.")
            unknowns = json.loads(run.output)["unknowns"]
            ratios = growth(run, before, start_up) if before else ""
            print(f"| {ranks} | {unknowns:,} | {run} | {abs(run.r0 - R0):.0e} | {ratios} |", flush=True)
            before = run


if __name__ == "__main__":
    main([int(float(word)) for word in sys.argv[1:]] or list(SIZES))
