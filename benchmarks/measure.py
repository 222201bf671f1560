"""Runs a program as a whole process with one thread, and measures it."""

import json
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

BIN = Path(sys.executable).parent
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1", "UCX_TLS": "self,sm,tcp"}


@dataclass(frozen=True)
class Run:
    """`megabytes` is the peak resident memory of the largest process."""

    seconds: float
    megabytes: float
    output: str

    @property
    def r0(self) -> float:
        last = self.output.strip().splitlines()[-1]
        return json.loads(last)["r0"] if last.startswith("{") else float(last)

    def __str__(self) -> str:
        return f"{self.seconds:.2f} s, {self.megabytes:,.0f} MB"


def measure(program: str, *words: object, ranks: int = 1, repeats: int = 1, bin: Path = BIN) -> Run:
    """The fastest of some runs."""
    launcher = [bin / "mpiexec", "-n", ranks] if ranks > 1 else []
    runs = []
    for _ in range(repeats):
        start = time.perf_counter()
        command = list(map(str, [*launcher, bin / program, *words]))
        process = subprocess.Popen(command, stdout=subprocess.PIPE, text=True, env=ENVIRONMENT)
        output = process.stdout.read()
        _, status, usage = os.wait4(process.pid, 0)
        if status:
            raise SystemExit(f"This failed: {' '.join(command)}")
        runs.append(Run(time.perf_counter() - start, usage.ru_maxrss / 1024, output))
    return min(runs, key=lambda run: run.seconds)
