"""The ``rbpc`` command line."""

import argparse
import math
import re
import sys
from collections.abc import Sequence
from pathlib import Path
from time import perf_counter

from rbpc import __version__

_REPLAY = """\
Will rbpc help your code? Solve a recorded sequence of systems with rbpc and with
PETSc's own solvers, and compare. Also runs under mpiexec."""

_EXAMPLES = """\
PETSc options are passed through, for example:
  -ksp_rtol 1e-10       the true relative residual to reach (default: 1e-8)
  -pc_type asm          add your present solver to the comparison
  -pc_rb_max_size 200   tune rbpc

to record the sequence of any PETSc program, and replay it:
  ./app -ksp_view_mat binary:A.bin -ksp_view_rhs binary:b.bin
  rbpc replay --matrices A.bin --rhs b.bin

to replay files from SciPy or MATLAB, where a name after ':' picks a variable:
  rbpc replay --matrices A_*.npz --rhs b.npy
  rbpc replay --matrices run.mat:K --rhs run.mat:F"""

_MERGE = """\
Make one compressed basis from several basis files, such as those of a job array's
-pc_rb_save, or a pool's. The files are left as they are. Also runs under mpiexec."""

# Those of our options that have one dash, as all of PETSc's do.
_SHORT = ("-h", "-o")


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    start = perf_counter()
    own, petsc_options = _split(sys.argv[1:] if argv is None else argv)
    arguments = _parser().parse_args(own)

    # PETSc reads its options when it is first imported, so the order here matters.
    try:
        import petsc4py

        petsc4py.init(["rbpc", *petsc_options])
        from rbpc._files.command import merge
        from rbpc._replay.command import Request, replay
    except ImportError as error:
        print(f"rbpc: {_lacking(error)}", file=sys.stderr)
        return 2
    try:
        if arguments.command == "merge":
            return merge(arguments.files, arguments.output, arguments.max_size)
        files = arguments.matrices, arguments.rhs
        return replay(Request(*files, arguments.json, arguments.plot, arguments.budget, start))
    except KeyboardInterrupt:
        return 130


def _lacking(error: ImportError) -> str:
    """What to install, by the package that the error names."""
    package = (error.name or "").partition(".")[0]
    if package == "petsc4py":
        return f"{error}. It needs petsc4py 3.18 or newer, and Debian's needs PETSC_DIR set."
    if package and isinstance(error, ModuleNotFoundError):
        return f"it needs {package}; install that with {sys.executable} -m pip install {package}"
    return str(error)


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("rbpc", description="A reduced-basis preconditioner for PETSc")
    parser.add_argument("--version", action="version", version=f"rbpc {__version__}")
    commands = parser.add_subparsers(required=True, metavar="COMMAND", dest="command")
    replay = commands.add_parser(
        "replay",
        help="compare rbpc with PETSc's solvers on your own systems",
        description=_REPLAY,
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    for flag, meaning in [
        ("--matrices", "PETSc binary, Matrix Market, .npz, .npy, .mat or text, in natural order"),
        ("--rhs", "the right-hand sides: one for each matrix, one for all, or many for one"),
    ]:
        replay.add_argument(
            flag, nargs="+", action="extend", required=True, metavar="FILE", help=meaning
        )
    replay.add_argument("--json", action="store_true", help="print JSON in place of the table")
    replay.add_argument("--plot", type=Path, metavar="FILE", help="draw time and iterations")
    replay.add_argument(
        "--budget",
        type=_seconds,
        default=60.0,
        metavar="SECONDS",
        help="the time in which to give a verdict (default: 60; inf for no limit)",
    )
    merge = commands.add_parser(
        "merge", help="make one basis from several files", description=_MERGE, allow_abbrev=False
    )
    merge.add_argument("files", nargs="+", metavar="FILE", help="a basis file of any version")
    merge.add_argument("-o", "--output", required=True, metavar="FILE", help="the file to write")
    merge.add_argument("--max-size", type=int, metavar="N", help="keep at most N vectors")
    return parser


def _seconds(text: str) -> float:
    try:
        seconds = float(text)
    except ValueError:
        seconds = math.nan
    if not seconds > 0:
        raise argparse.ArgumentTypeError(f"must be a positive number of seconds; got {text!r}")
    return seconds


def _split(words: Sequence[str]) -> tuple[list[str], list[str]]:
    """Our arguments and PETSc's: an option of PETSc has one dash, and at most one value."""
    own: list[str] = []
    petsc: list[str] = []
    takes_value = False
    for word in words:
        is_option = word not in _SHORT and bool(re.match("-[A-Za-z]", word))
        is_value = takes_value and not word.startswith("--") and word not in _SHORT
        (petsc if is_option or is_value else own).append(word)
        takes_value = is_option
    return own, petsc


if __name__ == "__main__":
    sys.exit(main())
