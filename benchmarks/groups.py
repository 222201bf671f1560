"""Times whole solves with groups: `python benchmarks/groups.py [towns | far | ages]...`.

`towns` are joined by a list of trips, and are timed against a SciPy script. r0fem's start-up is its time on ten towns.
`far` is the same, but a tenth of the trips lead anywhere. Factors would then fill, so that script only iterates.
`ages` are 16 age groups in 3 stages on triangles, with a dense contact matrix. The data is made up, in build/.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np
from measure import Run, measure

BUILD = Path(__file__).parent.parent / "build"
BASELINES = Path(__file__).parent / "baselines"
TOWNS = """
compartments = ["I"]
domain = {{ groups = {{ town = "beta" }} }}

[tables]
beta = {{ file = "{towns}", inputs = ["town"], output = "beta" }}
trips = {{ file = "{trips}", inputs = ["from", "to"], output = "rate" }}

[equations]
I = "new(beta(town)*I) - 0.2*I + sum(trips(town_src, town)*I_src - trips(town, town_src)*I, town_src)"
"""
AGES = """
compartments = ["E", "clinical", "mild"]
domain = {{ mesh = "square-{side}.vtu", groups = {{ age = 16 }} }}

[equations]
E = "new(beta*N*sum(contacts*(clinical_src + 0.25*mild_src)/N_src, age_src)) - E/6.4 + D*lap(E)"
clinical = "ill*E/6.4 - clinical/7 + 0.2*D*lap(clinical)"
mild = "(1 - ill)*E/6.4 - mild/7 + D*lap(mild)"

[parameters]
beta = "0.03*(1 + 0.5*sin(5*x)*cos(4*y))"
N = "{people}"
contacts = "0.2 + 4*exp(-abs(age - age_src))"
ill = "where(age < 4, 0.4, 0.8)"
D = "1e-3*(1 + age/8)"
"""
# Where the shares of the age groups differ from place to place, the sum over them has the place at both its ends.
PEOPLE = {"the same everywhere": "(1 + x)*exp(-age/20)", "by place": "(1 + x)*exp(-age*(1 + y)/30)"}
# The nodes along each side of the square, for a hundred thousand unknowns and for a million.
SIDES = (46, 145)
AGES_OPTIONS = "--degree 1 --refine 0"


def towns_tables(kind: str, count: int) -> tuple[Path, Path]:
    trips = "far-trips" if kind == "far" else "trips"
    return BUILD / f"{kind}-{count}.csv", BUILD / f"{trips}-{count}.csv"


def towns_model(kind: str, count: int) -> Path:
    rates, trips = towns_tables(kind, count)
    measure("python", BASELINES / "make_data.py", BUILD, rates.name)
    path = rates.with_suffix(".toml")
    path.write_text(TOWNS.format(towns=rates.name, trips=trips.name))
    return path


def towns_script(kind: str, count: int) -> Run:
    options = ["--iterate"] if kind == "far" else []
    return measure("python", BASELINES / "scipy_towns.py", *towns_tables(kind, count), *options, repeats=3)


def towns(kind: str) -> None:
    start_up = measure("r0fem", "solve", towns_model(kind, 10), "--json", repeats=3)
    print(f"\nStart-up: {start_up}\n")
    print("| towns | r0fem | SciPy script | over the script plus start-up | against the row above, less start-up |")
    print("|---|---|---|---|---|", flush=True)
    before = None
    for count in (10_000, 100_000):
        own = measure("r0fem", "solve", towns_model(kind, count), "--json", repeats=3)
        script = towns_script(kind, count)
        if abs(own.r0 / script.r0 - 1) > 1e-6:
            raise SystemExit(f"With {count:,} towns, r0fem gives {own.r0} and the script {script.r0}.")
        ratio = own.seconds / (script.seconds + start_up.seconds)
        ratios = growth(own, before, start_up) if before else ""
        print(f"| {count:,} | {own} | {script} | {ratio:.2f} | {ratios} |", flush=True)
        before = own


def growth(run: Run, before: Run, start_up: Run) -> str:
    time = (run.seconds - start_up.seconds) / (before.seconds - start_up.seconds)
    memory = (run.megabytes - start_up.megabytes) / (before.megabytes - start_up.megabytes)
    return f"{time:.1f} × the time, {memory:.1f} × the memory"


def ages_model(side: int, people: str) -> Path:
    import meshio
    import skfem

    mesh = skfem.MeshTri.init_tensor(*[np.linspace(0, 1, side)] * 2)
    points = np.column_stack([*mesh.p, np.zeros(side**2)])
    meshio.write_points_cells(BUILD / f"square-{side}.vtu", points, [("triangle", mesh.t.T)])
    path = BUILD / f"ages-{side}.toml"
    path.write_text(AGES.format(side=side, people=people))
    return path


def ages() -> None:
    print("\n| shares of the ages | unknowns | run | R0 |\n|---|---|---|---|", flush=True)
    for name, people in PEOPLE.items():
        for side in SIDES:
            run = measure("r0fem", "solve", ages_model(side, people), "--json", *AGES_OPTIONS.split())
            print(f"| {name} | {json.loads(run.output)['unknowns']:,} | {run} | {run.r0:.6f} |", flush=True)


if __name__ == "__main__":
    BUILD.mkdir(exist_ok=True)
    kinds = {"towns": partial(towns, "towns"), "far": partial(towns, "far"), "ages": ages}
    for kind in sys.argv[1:] or kinds:
        kinds[kind]()
