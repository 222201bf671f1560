"""Each rank's memory and messages for large-steady on a million unknowns, at 1, 2, 4 and 8 ranks.

python benchmarks/ranks.py
"""

import re
import sys
from pathlib import Path

from measure import ENVIRONMENT, measure


def on_every_rank():
    import r0fem

    model = r0fem.load(Path(__file__).parent / "baselines/large-steady.toml")
    r0fem.solve(model, cells=1000, degree=1, fields=False)


def busiest(log, label):
    """The largest value on any rank, from PETSc's own summary."""
    return float(re.search(rf"MPI {label}\w*(?: \(bytes\))?: +(\S+)", log)[1])


if sys.argv[1:]:
    on_every_rank()
else:
    ENVIRONMENT["PETSC_OPTIONS"] = "-log_view"
    print("| ranks | peak memory | messages | their volume | reductions |\n|---|---|---|---|---|")
    for ranks in (1, 2, 4, 8):
        run = measure("python", __file__, "child", ranks=ranks)
        messages, sent, reductions = (busiest(run.output, label) for label in ("Msg Count", "Msg Len", "Reductions"))
        print(
            f"| {ranks} | {run.megabytes:.0f} MB | {messages:.0f} | {sent / 1e6:.1f} MB | {reductions:.0f} |",
            flush=True,
        )
