"""Times the disease-free state: `python benchmarks/background.py [CELLS]`.

At a million unknowns, a whole solve is set against one in which the hosts are a given formula. Their difference is the
time of the state. For plain ODEs, the search alone is timed within this process.
"""

import json
import sys
import time
from collections.abc import Iterator
from pathlib import Path

from measure import Run, measure

BUILD = Path(__file__).parent.parent / "build"
CELLS = 500  # along each axis, of degree 2
MODEL = """
compartments = ["I"]
domain = {{ axes = {{ x = [0, 1], y = [0, 1] }} }}

[parameters]
habitat = "1 + 0.5*sin(9*x) + 0.3*cos(5*y)"
{given}

[equations]
I = "0.001*lap(I) + new(1.5*S*I) - I"
{hosts}
"""
HOSTS = {
    "supplied": "0.001*lap(S) + habitat - S",
    "logistic": "0.001*lap(S) + S*(habitat - S)",
    "partly hostile": "0.001*lap(S) + S*(3*habitat - 3 - S)",
}
PLAIN = {
    "supplied": {"S": "100 - 0.01*S"},
    "logistic": {"S": "S*(1 - S/1e6)"},
    "two logistic species": {"S": "0.033 + S*(1e-4 - 3e-7*S)", "M": "M*(0.1 - 2e-5*M)"},
    "predator and prey": {"S": "S*(1 - S/2) - S*P/(1 + S)", "P": "P*S/(1 + S) - P/2"},
}
REPEATS = 20


def hosts_run(hosts: str | None, cells: int = CELLS) -> Run:
    """With the equation of the `hosts`, or with none."""
    text = MODEL.format(given="", hosts=f'S = "{hosts}"') if hosts else MODEL.format(given='S = "habitat"', hosts="")
    (BUILD / "hosts.toml").write_text(text)
    return measure("r0fem", "solve", BUILD / "hosts.toml", "--json", "--cells", cells)


def plain_searches() -> Iterator[tuple[str, float]]:
    """The least time, in seconds, in which each state is found and verified."""
    import r0fem
    from r0fem.analyses.background import disease_free
    from r0fem.analyses.options import Options
    from r0fem.analyses.study import Study
    from r0fem.assembly.quality import Quality
    from r0fem.linalg.communicator import Communicator

    comm = Communicator("scipy")
    for name, equations in PLAIN.items():
        system = r0fem.Model(["I"], equations={**equations, "I": "new(S*I) - I"})._system
        resolution = Study(system, Options(), comm).first_resolution
        times = []
        for _ in range(REPEATS):
            start = time.process_time()
            disease_free(system, resolution, comm, Quality(1e-8), None)
            times.append(time.process_time() - start)
        yield name, min(times)


if __name__ == "__main__":
    BUILD.mkdir(exist_ok=True)
    print("| hosts | unknowns | run | the state, against R0 alone |\n|---|---|---|---|")
    for name, seconds in plain_searches():
        print(f"| {name} | ODE | {1000 * seconds:.1f} ms | |", flush=True)
    cells = int(sys.argv[1]) if sys.argv[1:] else CELLS
    alone = hosts_run(None, cells)
    unknowns = json.loads(alone.output)["unknowns"]
    print(f"| given | {unknowns:,} | {alone} | |", flush=True)
    for name, hosts in HOSTS.items():
        run = hosts_run(hosts, cells)
        print(f"| {name} | {unknowns:,} | {run} | {run.seconds / alone.seconds - 1:.1f} × the time |", flush=True)
