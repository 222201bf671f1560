"""Times whole solves of a dengue model under daily weather: `python benchmarks/seasons.py [KIND]...`.

The weather is made up, in build/. `line` is compared with a NumPy script. In `days` and `plane`, each row is compared
with one that has a tenth of the steps or of the unknowns.
"""

import json
import sys
from pathlib import Path

from measure import Run, measure

BASELINES = Path(__file__).parent / "baselines"
BUILD = Path(__file__).parent.parent / "build"
TRANSECT = (BASELINES / "daily-transect.toml").read_text()
LINE = "x = [0, 100]"
MODES = 16


def weather(days: int) -> Path:
    path = BUILD / f"weather-{days}.csv"
    if not path.exists():
        measure("python", BASELINES / "make_data.py", BUILD, path.name)
    return path


def solved(days: int, axes: str, *options: object) -> Run:
    model = TRANSECT.replace("weather-365.csv", weather(days).name).replace("period = 365", f"period = {days}")
    path = BUILD / "daily.toml"
    path.write_text(model.replace(LINE, axes))
    return measure("r0fem", "solve", path, *options, "--json")


def report(work: str, run: Run, other: Run | None = None, against: str = "") -> None:
    ratios = ""
    if other:
        ratios = f"{run.seconds / other.seconds:.1f} × the time and {run.megabytes / other.megabytes:.1f} × the memory"
    found = json.loads(run.output)
    print(f"| {work} | {run} | {found['unknowns']:,} | {found['r0']:.7f} | {ratios} {against} |", flush=True)


def line() -> None:
    baseline = measure("python", BASELINES / "numpy_daily.py", weather(365), MODES, repeats=2)
    run = min((solved(365, LINE) for _ in range(2)), key=lambda run: run.seconds)
    if abs(run.r0 / baseline.r0 - 1) > 1e-5:
        raise SystemExit(f"r0fem gives {run.r0}, and numpy_daily.py {baseline.r0}.")
    report("a year on a line", run, baseline, f"of numpy_daily.py with {MODES} modes")


def days() -> None:
    year = solved(365, LINE, "--cells", 4, "--degree", 8)
    report("a year on 4 cells", year)
    report("ten years on 4 cells", solved(3650, LINE, "--cells", 4, "--degree", 8), year, "of a year")


def plane() -> None:
    square = f"{LINE}, y = [0, 100]"
    small = solved(365, square, "--cells", 32)
    report("a year on 32² cells", small)
    report("a year on 100² cells", solved(365, square, "--cells", 100), small, "of 32² cells")
    year = solved(365, square, "--cells", 16)
    report("a year on 16² cells", year)
    report("ten years on 16² cells", solved(3650, square, "--cells", 16), year, "of a year")


KINDS = {kind.__name__: kind for kind in (line, days, plane)}

if __name__ == "__main__":
    BUILD.mkdir(exist_ok=True)
    print("| work | run | unknowns | R0 | ratios |\n|---|---|---|---|---|", flush=True)
    for kind in sys.argv[1:] or KINDS:
        KINDS[kind]()
