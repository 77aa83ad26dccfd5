"""The flags that qualify an estimate or a policy effect, and the words that are made of them."""

from enum import StrEnum
from typing import NamedTuple, Self


class Status(StrEnum):
    """Each flag's value is its phrase in a `status` column."""

    NONE = ""
    UNDEFINED = "undefined"
    NO_DERIVATIVE = "no derivative"
    NOT_IDENTIFIED = "not identified"
    ON_BOUND = "on a bound"
    NO_VARIATION = "no variation in the data"
    ONE_CLUSTER = "one cluster or unit alone informs it"
    WEAK_INSTRUMENTS = "weak instruments"
    NOISY_WEIGHTS = "too many moments for the sample"
    UNDETERMINED_TYPES = "the data do not determine the types"
    MISDATED = "the births are misdated"
    ONE_RUN = "needs two or more simulation runs"
    FROM_PRIOR = "rests on the prior"
    UNREACHED = "the outcome does not depend on what the scenario changes"
    FUNCTIONAL_FORM = "rests on functional form alone"
    RESPONSE_FROM_FORM = "behavioural part rests on functional form alone"
    UNCHECKED = "the form of the payoffs could not be checked"
    UNBOUNDED = "the interval of its denominator holds zero"
    REJECTED = "the data reject the model"


class RowStatus(NamedTuple):
    """The flags of a policy row: one for its level, one for its difference, and any for the whole.

    A model's own `Caution` may add a phrase to `marks`. `misfit` names the cell that is missed.
    """

    level: str = Status.NONE
    difference: str = Status.NONE
    marks: tuple[str, ...] = ()
    misfit: str = ""

    def has(self, flag: str) -> bool:
        return flag in (self.level, self.difference, *self.marks)

    @property
    def assumes_form(self) -> bool:
        return self.has(Status.FUNCTIONAL_FORM) or self.has(Status.RESPONSE_FROM_FORM)

    def marked(self, *flags: str) -> Self:
        return self._replace(marks=tuple(dict.fromkeys([*self.marks, *filter(None, flags)])))

    def words(self) -> str:
        own = {"level": self.level, "difference": self.difference}
        parts = [f"{name} {flag}" for name, flag in own.items() if flag]
        parts = [self.level] if self.level == self.difference else parts
        last = [f"{Status.REJECTED} in {self.misfit}"] if self.misfit else []
        marks = [mark for mark in self.marks if not (last and mark == Status.REJECTED)]
        return "; ".join(filter(None, [*parts, *marks, *last]))

    @classmethod
    def read(cls, words: object) -> "RowStatus":
        """The inverse of `words`, for a table that a user hands back, perhaps from a file."""
        text = words if isinstance(words, str) else ""
        text, rejected, misfit = text.partition(f"{Status.REJECTED} in ")
        own, marks = {}, []
        for phrase in filter(None, text.split("; ")):
            name, _, rest = phrase.partition(" ")
            if name in ("level", "difference"):
                own[name] = rest
            elif phrase in _OF_ONE_NUMBER:
                own = {"level": phrase, "difference": phrase}
            else:
                marks.append(phrase)
        marks += [Status.REJECTED] * bool(rejected)
        return cls(own.get("level", ""), own.get("difference", ""), tuple(marks), misfit)


_OF_ONE_NUMBER = set(Status) - {
    *(Status.UNREACHED, Status.FUNCTIONAL_FORM, Status.RESPONSE_FROM_FORM),
    *(Status.UNCHECKED, Status.UNBOUNDED, Status.REJECTED),
}
