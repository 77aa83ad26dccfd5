"""Every error and warning that structest raises on purpose."""

from collections.abc import Iterable, Sequence
from difflib import get_close_matches

_MOST_SHOWN = 50


class StructestError(Exception):
    """The base of structest's errors. The command prints these without a traceback."""


class SpecificationError(StructestError, ValueError):
    """A setting, formula, option or parameter name is wrong."""


class DataError(StructestError, ValueError):
    """The data have faults. `problems` lists them, each with its place and cause."""

    def __init__(self, source: str, problems: Sequence[str], total: int | None = None) -> None:
        super().__init__(source, problems, total)
        self.source, self.problems, self.total = source, list(problems), total or len(problems)

    def __str__(self) -> str:
        return list_problems(self.source, self.problems, self.total)


class EstimationError(StructestError):
    """An estimate cannot be computed, or a failed fit was asked for a result."""


class OutOfMemoryError(EstimationError, MemoryError):
    """An allocation failed."""

    def __str__(self) -> str:
        return (
            "The job ran out of memory. Lower STRUCTEST_MEMORY_MB, use fewer threads with "
            "JAX_NUM_CPU_DEVICES, keep only the columns that the model uses, or ask for fewer "
            "units, draws, types or states."
        )

    @staticmethod
    def describes(error: BaseException) -> bool:
        """Whether an error of Python's or XLA's means this. XLA says so in its message alone."""
        signs = ("RESOURCE_EXHAUSTED", "Out of memory", "bad_alloc")
        return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


class StorageError(StructestError):
    """A saved result or checkpoint cannot be written or opened."""


class ConvergenceWarning(UserWarning):
    """A search stopped before it reached an optimum."""


class IdentificationWarning(UserWarning):
    """The data do not determine a parameter or an outcome."""


def list_problems(source: str, problems: Sequence[str], total: int | None = None) -> str:
    """Number the problems of one file or setting, under a line that counts them."""
    total = total or len(problems)
    shown = problems[:_MOST_SHOWN]
    lines = [f"{source} has {total:,} problem{'s' if total > 1 else ''}:"]
    lines += [f"  {number}. {problem}" for number, problem in enumerate(shown, 1)]
    if total > len(shown):
        lines.append(f"  ... and {total - len(shown):,} more.")
    return "\n".join(lines)


def did_you_mean(word: object, choices: Iterable[object]) -> str:
    """A sentence that offers the nearest choice, or lists the choices if none is near."""
    by_lower_case = {str(choice).lower(): str(choice) for choice in choices}
    near = get_close_matches(str(word).lower(), by_lower_case, n=1)
    if near:
        return f'Did you mean "{by_lower_case[near[0]]}"?'
    names = list(by_lower_case.values())
    if not names:
        return "There is nothing to choose from here."
    return f"Choose from {', '.join(names[:20])}{', ...' if len(names) > 20 else ''}."


def check_choice(
    what: str, value: object, choices: Iterable[object], list_all: bool = False
) -> None:
    """Refuse a value that is not among the choices."""
    known = list(choices)
    if value not in known:
        hint = did_you_mean(value, known)
        if list_all and hint.startswith("Did"):
            hint += f" {did_you_mean('', known)}"
        raise SpecificationError(f'Unknown {what} "{value}". {hint}')


def check_limit(what: str, count: int, most: int) -> None:
    """Refuse a count that is far beyond real use, before memory or time is spent on it."""
    if count > most:
        raise SpecificationError(f"{what} is {count:,}, and the limit is {most:,}.")
