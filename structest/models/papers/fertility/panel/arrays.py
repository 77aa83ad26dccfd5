"""A checked panel as arrays. Ages are positions from the first age, and -1 means none."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax import Array
from jaxtyping import Float, Int

from structest.core.dataset import Dataset, Units
from structest.core.model import Batch
from structest.data.births.panel import YOUNG_COLUMNS
from structest.engine.tables import classes_of
from structest.models.papers.fertility.equations import Regressors, build_equation
from structest.models.papers.fertility.panel.events import child_fates, older_children, union_moves
from structest.models.papers.fertility.settings import FertilitySettings
from structest.runtime.devices import batch_size, padded_size

# A shared solution takes a pass for each parameter, where a spell's own takes two in all.
_SPELLS_PER_PROFILE = 16


class Women(NamedTuple):
    regressors: dict[str, Regressors]
    last_row: Int[Array, "women"]
    last_negative: Int[Array, "women"]
    first_positive: Int[Array, "women"]
    last_test: Int[Array, "women"]
    seen_ages: Int[Array, "women tests"]
    seen_results: Int[Array, "women tests"]
    report_ages: Int[Array, "women reports"]
    beans: Int[Array, "women reports"]
    covariates: dict[str, Float[Array, "women"]]  # those of an extension
    events: dict[str, Array]  # the `child_fates` and `union_moves`, if they are scored


class Spells(NamedTuple):
    """Runs of a woman's choices with no test between them. Each needs one solution for each type.

    They are sorted so that neighbours reach the same states. `older` is the fewest children aged 4
    and over in the spell, and `states` count from there: 16 for each older child, plus a bit for
    each young age. `extra` is the code of an extension's states, and `chosen` the position of her
    choice among an extension's. `pregnant` and `chosen` are -1 where they are not observed.
    """

    woman: Int[Array, "spells"]
    tests: Int[Array, "spells"]
    start: Int[Array, "spells"]
    older: Int[Array, "spells"]
    states: Int[Array, "spells years"]
    pregnant: Int[Array, "spells years"]
    extra: Int[Array, "spells years"]
    chosen: Int[Array, "spells years"]


class Sharing(NamedTuple):
    """Spells with equal inputs have one profile, which is solved once for all their choices.

    `first` is a spell of each profile, and `cells` its distinct choices as (year, older children,
    pattern, extra, pregnant). Both are padded with -1. `cell` places each choice among those.
    """

    first: Int[Array, "profiles"]
    cells: Int[Array, "profiles cells 5"]
    profile: Int[Array, "spells"]
    cell: Int[Array, "spells years"]


class Panel(NamedTuple):
    women: Women
    spells: Spells
    sharing: Sharing | None = None


def young_pattern(rows: pd.DataFrame) -> np.ndarray:
    """Bit j is set if she has a child aged j."""
    return rows[list(YOUNG_COLUMNS)].to_numpy(int) @ (1 << np.arange(len(YOUNG_COLUMNS)))


def entry_ages(model: FertilitySettings, rows: pd.DataFrame) -> np.ndarray:
    """The age of her first choice."""
    if model.premarital:
        return np.full(len(rows), model.first_age)
    return np.maximum(rows["marriage_age"].to_numpy(int), model.first_age)


def build_dataset(model: FertilitySettings, units: Units) -> Dataset:
    rows, woman = units.frame, units.of_row
    year = rows["age"].to_numpy(int) - model.first_age
    first_rows = rows.iloc[units.first_rows].reset_index(drop=True)
    built = {
        n: build_equation(model, n, formula, first_rows) for n, formula in model.formulas.items()
    }
    result = rows["hiv_test"].cat.codes.to_numpy() if model.hiv else np.full(len(rows), -1)
    seen = (result >= 0) & (rows["test_seen"].to_numpy() == 1 if model.hiv else False)
    beans = rows["beans"].fillna(-1).to_numpy(int) if model.has_beliefs else np.full(len(rows), -1)

    # A result matters only to the choices and reports that come after it.
    chooses = _is_scored(model, rows)
    informed = np.where(chooses, year, np.where(beans >= 0, year - 1, -1))
    seen &= year <= pd.Series(informed).groupby(woman).transform("max").to_numpy()

    def listed(values: np.ndarray, where: np.ndarray) -> np.ndarray:
        """Each woman's marked values side by side."""
        rank = pd.Series(woman[where]).groupby(woman[where]).cumcount().to_numpy()
        table = np.full((len(units), rank.max(initial=0) + 1), -1, np.int32)
        table[woman[where], rank] = values[where]
        return table

    events = {"unions": union_moves(model, units)} if model.has_unions else {}
    if model.child_hazard is not None:
        events["children"] = child_fates(model, units)
    women: Any = (
        {name: regressors for name, (_, regressors) in built.items()},
        year[np.append(units.first_rows[1:], len(rows)) - 1].astype(np.int32),
        listed(year, result == 0).max(axis=1),
        listed(year, result == 1)[:, 0],
        listed(year, result >= 0).max(axis=1),
        listed(year, seen),
        listed(result, seen),
        listed(year, beans >= 0),
        listed(beans, beans >= 0),
        {name: first_rows[name].to_numpy(float) for name in model.extended.covariates},
        events,
    )
    tests_so_far = pd.Series(seen).groupby(woman).cumsum().to_numpy()
    spells, spread = _spells(model, rows, woman, year, tests_so_far)
    span = np.max(
        (spells.states >= 0) * (np.arange(model.choice_years) + 1 - spells.start[:, None])
    )
    labels = {
        "equations": tuple(equation for equation, _ in built.values()),
        "spread": padded_size(spread, smallest=1),
        "span": next(
            n for n in (4, 8, 16, model.choice_years) if n >= min(span, model.choice_years)
        ),
        "choices": padded_size(int(np.sum(spells.states >= 0))),
        "settings": data_settings(model),
    }
    if model.sterility:
        labels["several_spells"] = bool(np.any(spells.tests > 0))
    panel = Panel(Women(*women), spells)
    if model.additions and not model.extended.choices:
        panel = panel._replace(sharing=_sharing(*jax.device_get(panel[:2])))
    return Dataset(jax.tree.map(jnp.asarray, panel), labels, units)


def _sharing(women: Any, spells: Any) -> Sharing | None:
    """None where too few spells are alike for it to save time."""
    real = np.flatnonzero(spells.woman >= 0)
    if len(real) < _SPELLS_PER_PROFILE:
        return None
    who = spells.woman[real]
    solved = {n: (each.steady, each.course) for n, each in women.regressors.items() if n != "prior"}
    inputs = [x.reshape(len(x), x[0].size) for x in jax.tree.leaves((solved, women.covariates))]
    seen = np.arange(women.seen_ages.shape[1]) < spells.tests[real, None]
    tests = np.where(seen, 2 * women.seen_ages[who] + women.seen_results[who], -1)
    profiles = classes_of(np.column_stack([classes_of(np.hstack(inputs)).of_state[who], tests]))
    if len(real) < _SPELLS_PER_PROFILE * len(profiles.first):
        return None
    place = spell, year = np.nonzero(spells.states >= 0)
    profile = np.zeros(len(spells.woman), np.int32)
    profile[real] = profiles.of_state
    slot, pattern = np.divmod(spells.states[place], 16)
    choices = year, spells.older[spell] + slot, pattern, spells.extra[place], spells.pregnant[place]
    listed = np.column_stack([profile[spell], *choices])
    distinct = classes_of(listed)
    listed = listed[distinct.first]
    rank = pd.Series(listed[:, 0]).groupby(listed[:, 0]).cumcount().to_numpy()
    count = padded_size(len(profiles.first), smallest=1)
    cells = np.full((count, padded_size(int(rank.max()) + 1), len(choices)), -1, np.int32)
    cells[listed[:, 0], rank] = listed[:, 1:]
    cell = np.zeros_like(spells.states)
    cell[place] = rank[distinct.of_state]
    arrays: Any = _pad(real[profiles.first], count - len(profiles.first), -1), cells, profile, cell
    return Sharing(*arrays)


def data_settings(model: FertilitySettings) -> tuple[Any, ...]:
    """The settings that shape the arrays; models that agree on them can share a panel."""
    formulas = tuple((name, formula.text) for name, formula in model.formulas.items())
    extension = model.extended
    extra = tuple(extension.states.items()), extension.choices, extension.covariates
    return model.first_age, model.last_choice_age, model.last_age, formulas, extra, model.sterility


def _is_scored(model: FertilitySettings, rows: pd.DataFrame) -> np.ndarray:
    married = rows["age"] >= entry_ages(model, rows)
    return (rows["pregnant"].notna() | (married & (model.extended._chosen(rows) >= 0))).to_numpy()


def _spells(
    model: FertilitySettings,
    rows: pd.DataFrame,
    woman: np.ndarray,
    year: np.ndarray,
    tests: np.ndarray,
) -> tuple[Spells, int]:
    """The spells, and how far anyone's older children run ahead of one for each year of age."""
    years = model.choice_years
    scored = _is_scored(model, rows) & (year < years)
    rows = rows[scored]
    choices = pd.DataFrame(
        {
            "woman": woman[scored],
            "tests": tests[scored],
            "year": year[scored],
            "older": older_children(rows),
        }
    )
    groups = choices.groupby(["woman", "tests"])
    choices["start"] = groups["year"].transform("min")
    choices["fewest"] = groups["older"].transform("min")
    slot = choices["older"] - choices["fewest"]
    choices["reach"] = rows["children"].to_numpy() - (choices["year"] - choices["start"])
    each = choices.groupby(["woman", "tests"])[["start", "fewest", "reach"]].max().reset_index()
    states = np.full((len(each), years), -1, np.int32)
    pregnant, extra, chosen = np.zeros((3, *states.shape), np.int32)
    cell = groups.ngroup().to_numpy(), choices["year"].to_numpy()
    states[cell] = 16 * slot + young_pattern(rows)
    pregnant[cell] = rows["pregnant"].fillna(-1)
    extra[cell], chosen[cell] = model.extended._codes(rows), model.extended._chosen(rows)
    order = np.lexsort([each.pop("reach"), each["start"]])
    columns: Any = [
        values[order].astype(np.int32)
        for values in (*each.to_numpy().T, states, pregnant, extra, chosen)
    ]
    return _padded_spells(Spells(*columns)), int(
        np.max(older_children(rows) - year[scored], initial=0)
    )


def single_choices(
    model: FertilitySettings,
    woman: Array,
    tests: Array,
    year: Array,
    older: Array,
    pattern: Array,
    pregnant: Any = 1,
    extra: Any = 0,
    chosen: Any = -1,
) -> Spells:
    """Spells of one choice each."""
    now = jnp.arange(model.choice_years) == year[:, None]
    by_year = (
        jnp.where(now, jnp.reshape(x, (-1, 1)), -1) for x in (pattern, pregnant, extra, chosen)
    )
    return Spells(woman, tests, year, older, *by_year)


def _padded_spells(spells: Spells) -> Spells:
    spare = padded_size(len(spells.woman)) - len(spells.woman)
    return jax.tree.map(lambda values: _pad(values, spare, -1), spells)


def batches_of_women(data: Dataset) -> list[Batch]:
    """Women of like age together, padded with women of whom nothing is observed."""
    if data.arrays.sharing is not None:
        return [Batch(np.arange(len(data)), len(data), data.bare())]
    women, spells, _ = jax.device_get(data.arrays)
    count, size = len(women.last_row), batch_size(len(women.last_row))
    order = np.argsort(women.last_row, kind="stable")
    rank = np.argsort(order)
    real = np.flatnonzero(spells.woman >= 0)
    members = pd.Series(real).groupby(rank[spells.woman[real]] // size).indices
    room = size * (women.seen_ages.shape[1] + 1)

    def chosen(arrays: Any, rows: np.ndarray, length: int) -> Any:
        return jax.tree.map(lambda values: _pad(values[rows], length - len(rows), -1), arrays)

    # The batches share one table of courses, unless that would be longer than their own.
    tables: Any = {
        name: _pad(each.varying, size - len(each.varying), 0)
        for name, each in women.regressors.items()
        if len(each.varying) <= size
    }

    def regressors_of(name: str, who: np.ndarray) -> Regressors:
        steady, varying, course = women.regressors[name]
        if name in tables:
            return Regressors(chosen(steady, who, size), tables[name], chosen(course, who, size))
        own: Any = np.arange(size, dtype=np.int32)
        return Regressors(chosen(steady, who, size), chosen(varying, course[who], size), own)

    spells = spells._replace(woman=(rank[spells.woman] % size).astype(np.int32))
    labels = {name: value for name, value in data.labels.items() if name != "choices"}
    batches = []
    for number, first in enumerate(range(0, count, size)):
        who, own = order[first : first + size], real[members.get(number, [])]
        some = chosen(women._replace(regressors={}), who, size)
        some = some._replace(regressors={n: regressors_of(n, who) for n in women.regressors})
        panel = Panel(some, chosen(spells, own, room))
        batches.append(Batch(who, size, Dataset(panel, labels)))
    return batches


def _pad(values: Any, spare: int, fill: int) -> np.ndarray:
    return np.pad(
        np.asarray(values), [(0, spare)] + [(0, 0)] * (values.ndim - 1), constant_values=fill
    )
