"""Times whole solves, with no options, on ever more data: `python benchmarks/rough.py [KIND]...`.

The data is made up, in build/. Each row is compared with the one before it, which has a tenth of the data.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from measure import measure

BUILD = Path(__file__).parent.parent / "build"
MODEL = """
compartments = ["I"]
domain = {{ axes = {axes} }}
tables.people = {table}
diffusion = [{{ compartment = "I", coefficient = 20 }}]
loss = [{{ compartment = "I", rate = 1 }}]
birth = [{{ source = "I", target = "I", rate = "3*people({place})/(100 + people({place}))" }}]
"""
KILOMETRES = 1000
LINE = {"axes": f"{{ x = [0, {KILOMETRES}] }}", "place": "x"}
PLANE = {"axes": f"{{ x = [0, {KILOMETRES}], y = [0, {KILOMETRES}] }}", "place": "x, y"}


def people(shape: tuple[int, ...]) -> np.ndarray:
    """Log-normal, with detail at every scale. In the plane it is the map of baselines/make_data.py."""
    frequency = np.sqrt(sum(waves**2 for waves in np.meshgrid(*map(np.fft.fftfreq, shape), sparse=True)))
    frequency.flat[0] = np.inf
    noise = np.random.default_rng(1).standard_normal(shape)
    field = np.fft.ifftn(np.fft.fftn(noise) * frequency ** -(0.3 + len(shape) / 2)).real
    return np.exp(3 + 1.2 * field / field.std())


def raster(pixels: int) -> str:
    import rasterio

    side = round(pixels**0.5)
    width = KILOMETRES / side
    transform = rasterio.Affine(width, 0, 0, 0, -width, KILOMETRES)
    path = BUILD / f"raster-{pixels}.tif"
    with rasterio.open(path, "w", "GTiff", side, side, 1, "EPSG:3857", transform, "float32", tiled=True) as file:
        file.write(people((side, side)), 1)
    return MODEL.format(table=f'{{ file = "{path.name}", projected = true }}', **PLANE)


def points(count: int) -> str:
    """Each place takes the value of the nearest point."""
    side = 500
    places = np.random.default_rng(2).random((count, 2))
    values = people((side, side))[tuple((side * places.T).astype(int))]
    name = _written(f"points-{count}.csv", "x,y,people", KILOMETRES * places, values)
    table = f'{{ file = "{name}", inputs = ["x", "y"], output = "people", interpolation = "nearest" }}'
    return MODEL.format(table=table, **PLANE)


def rows(count: int) -> str:
    name = _written(f"rows-{count}.csv", "x,people", np.linspace(0, KILOMETRES, count), people((count,)))
    return MODEL.format(table=f'{{ file = "{name}", inputs = ["x"], output = "people" }}', **LINE)


def _written(name: str, header: str, *columns: np.ndarray) -> str:
    np.savetxt(BUILD / name, np.column_stack(columns), "%.8g", ",", header=header, comments="")
    return name


KINDS = {
    "raster": (raster, (250_000, 2_500_000, 25_000_000)),
    "points": (points, (300, 3000, 30_000)),
    "rows": (rows, (3650, 36_500)),
}

if __name__ == "__main__":
    BUILD.mkdir(exist_ok=True)
    print("| data | run | unknowns | against a tenth of the data |\n|---|---|---|---|", flush=True)
    for kind in sys.argv[1:] or KINDS:
        make, sizes = KINDS[kind]
        before = None
        for size in sizes:
            model = BUILD / f"{kind}-{size}.toml"
            # A child's peak memory starts from its parent's, so the data is made elsewhere.
            with ProcessPoolExecutor(1) as elsewhere:
                model.write_text(elsewhere.submit(make, size).result())
            run = measure("r0fem", "solve", model, "--json")
            found = json.loads(run.output)
            ratios = ""
            if before:
                ratios = f"{run.seconds / before.seconds:.1f} × the time, "
                ratios += f"{run.megabytes / before.megabytes:.1f} × the memory"
            print(f"| {kind}, {size:,} | {run} | {found['unknowns']:,} | {ratios} |", flush=True)
            before = run
