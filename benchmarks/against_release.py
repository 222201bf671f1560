"""Runs r0fem's side of each benchmark in this environment and in another, by turns, and prints their ratios.

python benchmarks/against_release.py OTHER_VENV [ROW]...
"""

import sys
from pathlib import Path

import measure
import run

OTHER = Path(sys.argv[1]).resolve() / "bin"


def side_by_side(program, *words, ranks=1, repeats=1):
    """Stands in for `measure`. Other programs are not run, since they are the same for both."""
    if Path(words[0]).name == "make_mesh.py":
        return measure.measure(program, *words)
    if program != "r0fem":
        return measure.Run(1.0, 1.0, "1")
    rounds = [
        [measure.measure(program, *words, ranks=ranks, bin=bin) for bin in (measure.BIN, OTHER)] for _ in range(repeats)
    ]
    ours, theirs = (min(runs, key=lambda one: one.seconds) for runs in zip(*rounds, strict=True))
    work = " ".join(Path(word).stem if isinstance(word, Path) else word for word in words if word != "--json")
    ratios = f"{ours.seconds / theirs.seconds:.2f} | {ours.megabytes / theirs.megabytes:.2f}"
    print(f"| {work} | {ranks} | {ours} | {theirs} | {ratios} |", flush=True)
    return ours


if __name__ == "__main__":
    run.measure = side_by_side
    run.BUILD.mkdir(exist_ok=True)
    print("| work | ranks | this | the other | time | memory |\n|---|---|---|---|---|---|")
    for name in sys.argv[2:] or run.ROWS:
        list(run.ROWS[name]())
