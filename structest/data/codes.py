"""What a column's codes mean: which are quantities, which are no answer, and which are in doubt."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from structest.data.io.cells import Codebook
from structest.data.text import FLAGS, looks_numeric, map_distinct, parse_number, spell, word_key

_NOT_ASKED = r"not applicable|n/?a|niu.*|not in universe|valid skip|no aplica|sans objet"
_NO_ANSWER = (
    r"missing|refus(ed|al|e|é)?|dk|do(es)?(n.?t| not) know|no (answer|response)|non.?response"
    r"|inconsistent|unknown|not (stated|ascertained)|ne sait pas|nsp|manquante?|non r[ée]ponse"
    rf"|incoh[ée]rent|no sabe|no responde|no especificado|n[ãa]o sabe|{_NOT_ASKED}"
)
_ZERO = r"none|zero|nothing|no (education|schooling|children)|aucune?|ningun[oa]|nenhuma?"
_RESERVED = re.compile(r"9+\d|[6-8]|9|66+|77+|88+")
_USUAL_MISSING = (
    *(-9999, -999, -99, -98, -88, -77, *range(-9, 0), 77, 88, 888, 8888),
    *(10**digits - k for digits in range(2, 10) for k in (4, 3, 2, 1)),
    *(99.9, 99.99, 999.9, 999.99, 9999.9, -99.9, -999.9, -99999),
)
_TAIL = 10
_MONTHS_IN = {"day": 12 / 365, "week": 12 / 52, "month": 1, "year": 12}


@dataclass
class Reading:
    """A labelled column as numbers. Each code that it holds is in one of these three."""

    quantities: dict[str, float] = field(default_factory=dict)
    unanswered: set[str] = field(default_factory=set)
    unclear: set[str] = field(default_factory=set)


def means_no_answer(label: str) -> bool:
    """Whether a label is a phrase such as "don't know", or several, as in "Missing/DK"."""
    key = word_key(label)
    return any(
        all(re.fullmatch(_NO_ANSWER, part) for part in parts)
        for parts in ([key], re.split(r" ?[/,;] ?| or ", key))
    )


def means_not_asked(label: str) -> bool:
    """Whether a label says that there was nothing to ask, as of a living child's death."""
    phrase = (
        rf"({_NOT_ASKED}|(still )?(alive|living)|never.*|single|not (used|married|dead|in .*union)"
        r"|no (\w+ )?(birth|child|union|marriage)s?)"
    )
    return bool(re.fullmatch(rf"{phrase}(( or | ?/ ?){phrase})?", word_key(label)))


def months_spanned(label: str) -> tuple[float, float] | None:
    """The bounds of a class of completed ages, such as "< 1 month", "2-4 years" or "10+ years"."""
    found = re.fullmatch(
        r"(< ?|under |less than )?(\d+) ?(?:(?:-|to) ?(\d+)|(\+))? ?(day|week|month|year)s?"
        r"( ?\+| (?:or|and) (?:more|over))?",
        word_key(label),
    )
    if not found:
        return None
    under, low, high, plus, unit, more = found.groups()
    span = (0, int(low)) if under else (int(low), np.inf if plus or more else int(high or low) + 1)
    return span[0] * _MONTHS_IN[unit], span[1] * _MONTHS_IN[unit]


def codes_in(column: pd.Series) -> Counter[str]:
    counts: Counter[str] = Counter()
    for value, count in column.value_counts().items():
        counts[word_key(value)] += count
    return +counts


def read_labels(column: pd.Series, book: Codebook, words: Mapping[str, float] = FLAGS) -> Reading:
    """Decide what each code is where a number is needed. `words` are those for 1 and 0."""
    labels, present = book.labels, set(codes_in(column))
    reading = Reading(
        unanswered={c for c in present - book.stated if means_no_answer(labels.get(c, ""))}
    )
    answers = present - reading.unanswered
    bare = answers - set(labels) - book.stated
    said = {c: words.get(word_key(label), np.nan) for c, label in labels.items()}
    yes_or_no = {0.0, 1.0} <= set(said.values()) or (
        not bare and bool(answers) and all(said.get(c) in (0, 1) for c in answers)
    )
    apart = _set_apart(bare, labels)
    # Labels such as 1 = "0" and 2 = "5" say more than their codes, if all the labels are numbers.
    spelled = {c: parse_number(word_key(labels[c])) for c in answers & set(labels)}
    by_label = not any(np.isnan(spelled[code]) for code in set(spelled) - apart)
    for code in answers:
        label, number = word_key(labels.get(code, "")), parse_number(code)
        if yes_or_no and said.get(code) in (0, 1):
            reading.quantities[code] = said[code]
        elif by_label and label and label not in FLAGS and np.isfinite(spelled[code]):
            reading.quantities[code] = spelled[code]
        elif code in book.stated or code in words or np.isnan(number):
            reading.quantities[code] = words.get(code, number)
        elif yes_or_no:
            reserved = label and (code in apart or number < 0)
            (reading.unanswered if reserved else reading.unclear).add(code)
        elif not label or answers <= {"0", "1"} or _states_its_code(code, label):
            reading.quantities[code] = number
        elif code in apart and (number > 60 or (bare and number < 0)):
            reading.unanswered.add(code)
        elif bare or code in apart:
            reading.unclear.add(code)
        else:
            reading.quantities[code] = number
    return reading


def _states_its_code(code: str, label: str) -> bool:
    """As "95+" and "3 visits" do, and "none" for 0; "98. other" only repeats the code."""
    if FLAGS.get(label) == parse_number(code) or (code == "0" and re.fullmatch(_ZERO, label)):
        return True
    bound = r"(\+| (or|and|ou|o|y|et) (more|over|above|older|less|fewer|under|plus|m[aá]i?s))"
    unit = r"( (year|month|week|day|hour|time|visit|bean|child|birth)\w*)?"
    return bool(re.fullmatch(rf"([<>]=? ?)?{re.escape(code)}{unit}{bound}?{unit}", label))


def _set_apart(bare: set[str], labels: Mapping[str, str]) -> set[str]:
    """Labelled codes such as 9, 96 or -1 that lie beyond the run of the other codes."""
    numbers = {code: parse_number(code) for code in (*bare, *labels)}
    ordered = sorted((number, code) for code, number in numbers.items() if np.isfinite(number))
    apart: set[str] = set()
    tail: list[str] = []
    for k in reversed(range(len(ordered))):
        number, code = ordered[k]
        if code in bare or not _RESERVED.fullmatch(code):
            break
        tail.append(code)
        if number - ordered[k - 1][0] > 1 if k else number > 60:
            apart.update(tail)
    if bare and not any(numbers[code] < 0 for code in bare):
        return apart | {code for number, code in ordered if number < 0}
    return apart | {c for n, c in ordered if n <= -7 and not bare and "-6" not in labels}


def holds_quantities(column: pd.Series, book: Codebook) -> bool:
    """Whether a labelled covariate is 1 and 0, or mostly numbers, rather than categories."""
    counts, reading = codes_in(column), read_labels(column, book)
    if {c for c in counts if not means_no_answer(book.labels.get(c, ""))} <= {"0", "1"}:
        return True
    shown = {c: book.labels.get(c, c) for c in counts if c not in reading.unanswered}
    if all(c in book.labels for c in shown):
        return all(looks_numeric(x) or _states_its_code(c, word_key(x)) for c, x in shown.items())
    return 2 * sum(counts[c] for c in shown if looks_numeric(shown[c])) >= sum(
        counts[c] for c in shown
    )


def level_names(column: pd.Series, book: Codebook) -> dict[str, str]:
    """A name for each labelled code. Where two codes share a label, each name has its code."""
    present = codes_in(column)
    # Text that a recode wrote is meant to join the level of that name.
    named = [c for c in present if c in book.labels or c not in book.stated]
    uses = Counter(word_key(book.labels.get(code, code)) for code in named)
    return {
        code: f"{label} ({code})" if uses[word_key(label)] > 1 else label
        for code, label in book.labels.items()
        if code in present
    }


def with_names(column: pd.Series, names: Mapping[str, str]) -> pd.Series:
    return map_distinct(column, lambda value: names.get(word_key(value), spell(value)))


def outlying_codes(values: np.ndarray) -> dict[str, int]:
    """Numbers such as 99 or -8 that lie far from the rest, with their counts."""
    values = values[~np.isnan(values)]
    rounded = values.round(2)
    short = np.abs(values - rounded) < 1e-7 * np.abs(values)  # four bytes hold 999.9 as 999.90002
    if not short.any():
        return {}
    values = np.where(short, rounded, values)
    usual = np.isin(values, _USUAL_MISSING)
    if len(values) >= 20 and set(np.unique(values[~usual])) - {8, 9} in ({0, 1}, {1, 2}):
        usual |= values >= 8
    rest, found = values[~usual], {}
    if not len(rest):
        return {}
    # From the inside out, so that a value that is real brings the next one closer.
    codes, counts = np.unique(values[usual], return_counts=True)
    for code, count in sorted(zip(codes, counts, strict=True), key=lambda pair: abs(pair[0])):
        tail = np.sort(rest[rest * code > 0] * np.sign(code))[-_TAIL - 1 :]
        # A small negative number is often meant, unless the others are far from zero.
        if rest.min() >= 5 if -8 < code < 0 else _is_beyond(tail, abs(code), count):
            found[spell(code)] = int(count)
        else:
            rest = np.append(rest, [code] * min(count, _TAIL))
    return found


def _is_beyond(tail: np.ndarray, value: float, count: int) -> bool:
    """Whether a Pareto tail through the largest values (Hill's estimate) rules this one out."""
    ratio = value / tail[-1] if len(tail) else np.inf
    if not 1.25 < ratio < 10:
        return bool(ratio >= 10)
    spread = np.log(tail[1:] / tail[0]).mean() if len(tail) > 1 else 0.0
    return bool(count * np.log(ratio) > -np.log(0.005) * spread)
