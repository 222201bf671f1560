"""The command line's arguments and exit status. The commands themselves are in `io.commands`."""

import argparse
import gc
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from r0fem.version import __version__

BAD_INPUT, NOT_CONVERGED = 2, 3
_STATUS = "exit status: 0 done; 2 bad input; 3 tol was not met (the best result is still printed)"
_FIRST_RANK = all(os.environ.get(name, "0") == "0" for name in ("PMI_RANK", "OMPI_COMM_WORLD_RANK", "PMIX_RANK"))


class _Parser(argparse.ArgumentParser):
    """Speaks on the first rank only."""

    def _print_message(self, message: str, file: object = None) -> None:
        if _FIRST_RANK:
            super()._print_message(message, file)  # type: ignore[arg-type]

    def error(self, message: str) -> NoReturn:
        self.exit(BAD_INPUT, f"{self.prog}: error: {message}. See `{self.prog} --help`.\n")


def _counts(text: str) -> tuple[int, ...]:
    try:
        return tuple(map(int, text.split(",")))
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not N or N,N") from None


def _solving(commands: "argparse._SubParsersAction[_Parser]", name: str, summary: str, example: str) -> _Parser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}. Example: r0fem {name} {example}",
        epilog=_STATUS,
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("model", metavar="MODEL", help="a model file (TOML); `r0fem example` has some to start from")
    add(
        "--set",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="change a parameter, or one region's as D.forest=2; repeatable",
    )
    add("--tol", type=float, default=1e-5, help="the relative error to reach (default: 1e-5)")
    add("--verbose", action="store_true", help="report each phase with its time, and each refinement")
    add = parser.add_argument_group("further questions").add_argument
    add("--growth-rate", action="store_true", help="the exponential growth rate, in the model's unit of time")
    add("--elasticities", action="store_true", help="d ln R0 / d ln p for each parameter, and each birth's share")
    add("--target", metavar="NAME", help="the target reproduction number of the births or productions of that name")
    add = parser.add_argument_group("numerics (by default the solver chooses)").add_argument
    add("--method", default="auto", choices=("auto", "root", "direct"), help="for a model with a period")
    add("--cells", type=_counts, metavar="N[,N]", help="fix the cells along each axis; there is then no error estimate")
    add("--refine", type=int, metavar="K", help="fix the mesh: as given, refined K times; likewise no estimate")
    add("--degree", type=int, metavar="P", help="the elements' degree (2 with --cells or --refine)")
    add("--steps", type=int, metavar="M", help="fix the time steps in a period; likewise no estimate")
    add("--max-unknowns", type=int, metavar="N", help="where refinement stops, in unknowns times time nodes")
    add("--engine", choices=("slepc", "scipy"), help="default: slepc wherever it is installed")
    return parser


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="r0fem",
        description="The basic reproduction number R0 of a model, with an error estimate. It runs under mpiexec too.",
        epilog=_STATUS,
    )
    parser.add_argument("--version", action="version", version=f"r0fem {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    solve = _solving(commands, "solve", "compute R0", "sis.toml --set d=0.1 --plot sis.png")
    threshold = _solving(
        commands, "threshold", "find the value of a parameter at which R0 = 1", "patch.toml --vary L=0.5:5"
    )
    threshold.add_argument(
        "--vary", required=True, action="append", metavar="NAME=LOW:HIGH", help="the parameter, and the range to search"
    )
    threshold.add_argument("--level", type=float, default=1.0, help="the R0 to look for (default: 1)")
    for command in (solve, threshold):
        command.add_argument("--json", action="store_true", help="print one JSON object")
        command.add_argument("--plot", metavar="FILE", help="draw the fields: .png, .pdf or .svg")
        command.add_argument(
            "--output", metavar="FILE", help="save the fields: .vtu or .xdmf for ParaView, .csv or .npz"
        )
    sweep = _solving(
        commands, "sweep", "print R0 as CSV over a grid of parameter values", "sis.toml --vary d=0.01:1:50"
    )
    sweep.add_argument(
        "--vary",
        required=True,
        action="append",
        metavar="NAME=LOW:HIGH:COUNT",
        help="evenly spaced values, or a list as NAME=1,2,5; repeatable",
    )
    sweep.add_argument("--plot", metavar="FILE", help="draw a curve, or a map for two parameters: .png, .pdf or .svg")
    sweep.add_argument("--output", metavar="FILE.csv", help="also write the rows to this file, as they finish")
    info = commands.add_parser(
        "info", help="show the versions and the engines", description="Show the versions, the engines and the ranks."
    )
    info.add_argument("--json", action="store_true", help="print one JSON object")
    example = commands.add_parser(
        "example",
        help="list the bundled models, or copy one out",
        description="List the bundled models, or copy one out with its data. Nothing is overwritten.",
    )
    example.add_argument("name", nargs="?", metavar="NAME", help="the model to copy; leave out to list them")
    example.add_argument("folder", nargs="?", default=".", metavar="FOLDER", help="where to put it (default: here)")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    parsed = build_parser().parse_args(arguments)
    if "OMP_NUM_THREADS" not in os.environ and "numpy" not in sys.modules:
        os.environ["OMP_NUM_THREADS"] = "1"
    # Importing makes many objects and no garbage, so the collector would only cost time, now and at exit.
    gc.disable()
    from r0fem.io import commands
    from r0fem.linalg.launch import abort_ranks, meet_ranks
    from r0fem.messages import ModelError, SolverError

    gc.freeze()
    gc.enable()
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    try:
        return 0 if getattr(commands, parsed.command)(parsed) else NOT_CONVERGED
    except (ModelError, SolverError) as error:
        if _FIRST_RANK:
            print(f"r0fem: error: {error}", file=sys.stderr, flush=True)
        meet_ranks()
        return BAD_INPUT if isinstance(error, ModelError) else NOT_CONVERGED
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        status = 141
    except KeyboardInterrupt:
        status = 130
    except MemoryError:
        print("r0fem: error: out of memory. Ask for a coarser resolution, or a looser --tol.", file=sys.stderr)
        status = 1
    except Exception:
        sys.excepthook(*sys.exc_info())
        status = 1
    abort_ranks(status)
    return status
