"""A population's mean outcomes under a scenario, overall or in the groups that `by` names."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from structest.core.dataset import Dataset
from structest.core.errors import SpecificationError, check_choice
from structest.core.groups import group_names
from structest.core.model import Axes
from structest.core.parameters import Params
from structest.core.scenario import Scenario
from structest.data.births.panel import TEST_RESULTS
from structest.dynamic.lives.outcomes import means_of
from structest.models.papers.fertility.lives.scenarios import FertilityPolicy, as_declared, test_age
from structest.models.papers.fertility.panel.columns import arranged, entry_ages
from structest.models.papers.fertility.problem import MOST_PARITY, TOTALS, Purpose, declared
from structest.models.papers.fertility.settings import FertilitySettings

BY_AGE = ("beliefs", "pregnancies", "prevalence")
_BY_ORDER = ("mean_age_at_birth", "childless", *(f"progression_{k}" for k in range(1, MOST_PARITY)))
ON_REQUEST = ("welfare", "total_fertility", *_BY_ORDER)
_TIMES = ("age", "year", "since_reform")
RESULT = "test_result"
_MOST_GROUPS = 200


def _others(by: str | None) -> list[str]:
    return [name for name in group_names(by) if not name.startswith(RESULT)]


def _parsed(
    model: FertilitySettings, data: Dataset, by: str | None
) -> tuple[dict[str, list[Any]], Any]:
    """The axes in the order asked, and the age of the test whose result is among them."""
    parts = dict(part.partition("@")[::2] for part in group_names(by))
    for name in parts:
        check_choice("grouping", name, ["type", *_TIMES, RESULT, *data.units.frame.columns])
    if len(parts) < len(group_names(by)):
        raise SpecificationError(f'"{RESULT}" is in by="{by}" twice.')
    age, others = parts.get(RESULT), "+".join(_others(by))
    if age is not None and parts.keys() & _TIMES[1:]:
        raise SpecificationError(f"Groups by {RESULT} can be followed by age, and not by year.")
    if age is not None and not (model.hiv and (age.isdecimal() or age == "marriage")):
        raise SpecificationError(
            f"Groups by {RESULT} need HIV and a test: use a scenario with one, or name its age, as "
            f'in "{RESULT}@25".'
        )
    own = declared(model)
    axes = next(iter(own.outcome_axes(arranged(model, own, data.units), others).values()), {})
    if (
        np.prod([len(labels) for name, labels in axes.items() if name not in ("type", *_TIMES)])
        > _MOST_GROUPS
    ):
        raise SpecificationError(f'by="{by}" makes over {_MOST_GROUPS} groups. Use coarser ones.')
    return {name: list(axes.get(name, TEST_RESULTS)) for name in parts}, int(
        age
    ) if age and age.isdecimal() else age


def outcome_axes(model: FertilitySettings, data: Dataset, by: str | None) -> dict[str, Axes]:
    axes = _parsed(model, data, by)[0]
    return dict.fromkeys(BY_AGE if "age" in axes else (*TOTALS, *ON_REQUEST), axes) if axes else {}


def population_outcomes(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    scenario: Scenario,
    by: str | None,
    names: Sequence[str] | None = None,
) -> dict[str, Array]:
    """Means over the women of each group; NaN for an empty one."""
    totals = partial(population_totals, model, params, data, scenario)
    axes = _parsed(model, data, by)[0]
    if not names:
        return means_of(*totals(by))
    usual, found = BY_AGE if "age" in axes else TOTALS, dict[str, Array]()
    lifelong = () if axes.keys() & _TIMES else ON_REQUEST
    for name in names:
        check_choice(
            "outcome",
            name.partition("@")[0],
            {*usual, *lifelong, *(() if "age" in axes else ON_REQUEST[1:3])},
        )
    if set(names) & set(usual):
        found |= means_of(*totals(by))
    for name in (name for name in names if name.startswith("welfare")):
        found |= means_of(*totals(by, [name], "welfare"))
    if "total_fertility" in names:  # NaN in a year in which some age has no women
        rates = means_of(*totals("+".join([*group_names(by), "age"]), ["pregnancies"]))
        found["total_fertility"] = rates["pregnancies"][..., : model.choice_years].sum(axis=-1)
    if set(names) & set(_BY_ORDER):
        orders = [f"birth_{k + 1}" for k in range(MOST_PARITY)]
        sums, women = totals(by, ["ages", "births", *orders], "parity")
        found |= means_of({"mean_age_at_birth": sums["ages"]}, sums["births"])
        found |= means_of({"childless": women - sums["birth_1"]}, women)
        for k in range(1, MOST_PARITY):
            found |= means_of({f"progression_{k}": sums[orders[k]]}, sums[orders[k - 1]])
    return {name: found[name] for name in names}


def population_totals(
    model: FertilitySettings,
    params: Params,
    data: Dataset,
    scenario: Scenario,
    by: str | None,
    names: Sequence[str] = (),
    purpose: Purpose = "panel",
) -> tuple[dict[str, Array], Array]:
    """Each outcome summed over the women of each group, and the mass of those women."""
    (axes, tested), policy = _parsed(model, data, by), FertilityPolicy(**scenario.levers)
    names = names or (BY_AGE if "age" in axes else TOTALS)
    others = _others(by)

    times = [k for k, name in enumerate(others) if name.partition("@")[0] in _TIMES]

    def sums(purpose: Purpose, world: Scenario, by: list[str], names: Sequence[str]) -> Any:
        own = declared(model, purpose, policy.correct_beliefs and policy.respond)
        possible = {"child_deaths": model.child_deaths, "orphans": model.hiv}
        asked = [name for name in names if possible.get(name, True)]
        found, women = own.totals(params, arranged(model, own, data.units), world, by, asked)
        return dict.fromkeys(names, np.zeros(women.shape)) | found, women

    def of_group(world: Scenario) -> tuple[dict[str, Array], Array]:
        if "age" not in axes:
            totals, women = sums(purpose, world, others, names)
            return totals, women if tested is None else sums(
                "ages", world, ["age", *others], ["alive"]
            )[0]["alive"][0]
        found = sums("ages", world, others, ["alive", "beliefs", "prevalence"])[0]
        if "pregnancies" in names:  # a birth is counted a year later
            found["pregnancies"] = jnp.roll(
                sums("panel", world, others, ["births"])[0]["births"], -1, times
            )
        return {name: found[name] for name in names}, found["alive"]

    def of_all(group: Scenario) -> Any:
        parts = [(share, of_group(world + group)) for share, world in as_declared(model, scenario)]
        if len(parts) == 1:
            return parts[0][1]
        return jax.tree.map(
            lambda *each: sum(share * x for (share, _), x in zip(parts, each, strict=True)),
            *(x for _, x in parts),
        )

    if tested is None:
        return of_all(Scenario(""))
    rows = arranged(model, declared(model), data.units).units.frame
    age = (
        entry_ages(model, scenario.change_covariates(rows))
        if tested == "marriage"
        else test_age(model, tested)
    )
    groups = [
        of_all(Scenario("", covariates={"_result_at": age - model.first_age}, result=k))
        for k in (0, 1)
    ]
    return jax.tree.map(lambda *each: jnp.stack(each, list(axes).index(RESULT)), *groups)
