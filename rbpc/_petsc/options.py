"""rbpc's options, declared once for parsing, ``-help``, ``-ksp_view`` and the docs."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import Field, dataclass, field, fields
from typing import Any

from rbpc._petsc import PETSc

CYCLES = ("auto", "post", "symmetric", "guess")
PC, KSP, SNES = "pc_rb_", "ksp_rb_", "snes_rb_"
SMOOTHER_PREFIX, INNER_PREFIX = "pc_rb_smoother_", "ksp_rb_inner_"
INNER_SNES_PREFIX = "snes_rb_inner_"

_TITLES = {PC: "preconditioner (rbpc.RBIPC)", KSP: "solver (rbpc.RBKSP)"}
_TITLES[SNES] = "nonlinear solver (rbpc.RBSNES)"
_INNER_OPTIONS = {
    PC: (f"{SMOOTHER_PREFIX}pc_type", "auto", "The inner PC; all its options take this prefix"),
    KSP: (
        f"{INNER_PREFIX}ksp_type",
        "cg if possible, else gmres",
        "The Krylov method; its options are the program's own, or take this prefix",
    ),
    SNES: (
        f"{INNER_SNES_PREFIX}snes_type",
        "newtonls",
        "The nonlinear method; its options are the program's own",
    ),
}


@dataclass(frozen=True)
class _Kind:
    """What an option takes: its name in the help, and a parser that raises ValueError."""

    placeholder: str
    expected: str
    parse: Callable[[str], Any]


def _checked(convert: Callable[[str], Any], valid: Callable[[Any], bool]) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        if not valid(value := convert(text)):
            raise ValueError(text)
        return value

    return parse


_TRUTH = dict.fromkeys(("", "1", "true", "yes", "on"), True)
_TRUTH |= dict.fromkeys(("0", "false", "no", "off"), False)

_FLAG = _Kind(
    "bool", "true or false", _checked(lambda s: _TRUTH.get(s.lower()), lambda v: v is not None)
)
_CYCLE = _Kind("cycle", "one of " + ", ".join(CYCLES), _checked(str.lower, CYCLES.__contains__))
_COUNT = _Kind("int", "a positive integer", _checked(int, lambda n: n > 0))
_GAIN = _Kind("real", "a number above 1", _checked(float, lambda gamma: gamma > 1))
_NAME = _Kind("name", "a name", _checked(str, bool))
_PATH = _Kind("file", "a file name", _checked(str, bool))
_FOLDER = _Kind("folder", "a folder name", _checked(str, bool))


def _option(default: Any, kind: _Kind, shown: str, meaning: str) -> Any:
    return field(default=default, metadata={"kind": kind, "shown": shown, "meaning": meaning})


@dataclass(frozen=True)
class Options:
    """Field ``x`` is ``-pc_rb_x``, ``-ksp_rb_x`` or ``-snes_rb_x``, after the solver's prefix."""

    cycle: str = _option(
        "auto", _CYCLE, "auto", "Where the coarse correction acts: " + ", ".join(CYCLES)
    )
    learn: bool | None = _option(
        None, _FLAG, "on, unless a basis was given", "Grow the basis from the solves"
    )
    max_size: int = _option(100, _COUNT, "100", "Bound on the number of basis vectors")
    adaptive_gamma: float | None = _option(
        None, _GAIN, "off", "Use one more basis vector when a step gains less than this factor"
    )
    share: str | None = _option(
        None, _NAME, "off", "Solvers in one process that give the same name use one basis"
    )
    load: str | None = _option(None, _PATH, "off", "Start from the basis in this file")
    save: str | None = _option(None, _PATH, "off", "Write the basis here whenever it has changed")
    pool: str | None = _option(
        None, _FOLDER, "off", "Learn together with every job that names this folder"
    )
    monitor: bool = _option(False, _FLAG, "off", "Print a line for each solve")
    summary: bool = _option(False, _FLAG, "off", "Print the totals and the gain at the end")

    def updated(self, prefix: str, stem: str = PC) -> "Options":
        """These options, overridden by what PETSc's database holds under ``prefix``."""
        database, values = PETSc.Options(), vars(self).copy()
        for option in _fields(stem):
            name, kind = f"{prefix}{stem}{option.name}", option.metadata["kind"]
            if database.hasName(name):
                text = database.getString(name, "") or ""
                try:
                    values[option.name] = kind.parse(text)
                except ValueError:
                    raise ValueError(f"-{name} must be {kind.expected}; got {text!r}") from None
        return Options(**values)

    def describe(self, stem: str) -> str:
        """The settings, for ``-ksp_view``."""
        values = ((option.name, getattr(self, option.name)) for option in _fields(stem))
        return ", ".join(f"{name}={value}" for name, value in values if value is not None)


def reference(prefix: str = "", stem: str = PC) -> list[tuple[str, str, str]]:
    """The usage, default and meaning of each option."""
    rows = [
        (
            f"-{prefix}{stem}{option.name} <{option.metadata['kind'].placeholder}>",
            option.metadata["shown"],
            option.metadata["meaning"],
        )
        for option in _fields(stem)
    ]
    name, shown, meaning = _INNER_OPTIONS[stem]
    return [*rows, (f"-{prefix}{name} <type>", shown, meaning)]


def help_text(prefix: str, stem: str) -> str:
    """The options, in the style of PETSc's ``-help``."""
    rows = reference(prefix, stem)
    lines = (f"  {usage}: {meaning} (default: {shown})" for usage, shown, meaning in rows)
    return "\n".join([f"Reduced-basis {_TITLES[stem]} options:", *lines])


def _fields(stem: str) -> list[Field[Any]]:
    """Only a PC has cycles."""
    return [f for f in fields(Options) if stem == PC or f.name not in ("cycle", "adaptive_gamma")]


def under(prefix: str) -> dict[str, str]:
    """The options in PETSc's database that have this prefix, in any case, as PETSc reads them."""
    prefix = prefix.lower()
    everything = ((name.lower(), value) for name, value in PETSc.Options().getAll().items())
    return {name[len(prefix) :]: value for name, value in everything if name.startswith(prefix)}


@contextmanager
def defaults(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Lend PETSc's database those of ``values`` that the user has not set.

    Many settings of PETSc's objects can be reached from Python only through the database.
    """
    database = PETSc.Options()
    # Unlike hasName, getAll leaves a misspelt option for -options_left to report.
    present = under(prefix) if values else {}
    lent = {prefix + key: value for key, value in values.items() if key.lower() not in present}
    for name, value in lent.items():
        database.setValue(name, value)
    try:
        yield
    finally:
        for name in lent:
            database.delValue(name)
