"""Who has sex with whom: the share of each group's acts that is with each group of the other sex.

Totals that no mixing can meet raise a SpecificationError. Under jit, grad or vmap, where values
cannot be inspected, they give NaN shares instead, from which the estimators step back.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import ArrayLike, Bool, Float

from structest.blocks.fixed_point import find_root
from structest.core.errors import SpecificationError

_ROUNDING = 1e-9
_WARM_STEPS = 200


class Mixing(NamedTuple):
    """Shares of acts by the partner's group. Each row sums to 1.

    Args:
        women: Each group of women's shares with the groups of men.
        men: Each group of men's shares with the groups of women.
    """

    women: Float[Array, "women men"]
    men: Float[Array, "men women"]


def sti_mixing(
    women_acts: Float[ArrayLike, "2"], men_acts: Float[ArrayLike, "3"], sti: Float[ArrayLike, "3"]
) -> Mixing:
    """The system of Alsan and Cutler (2012), Appendix B, which has a closed form.

    Men are α, β and δ, with these STI rates. Women are sex workers, λ and ω; `women_acts` holds the
    totals of the last two, and sex workers have the acts that are left. A man's share with sex
    workers is proportional to his STI rate, and with ω women to its inverse. Acts with λ women
    balance pair by pair. Acts with ω women balance only in total: their row follows from `sti`.

    Args:
        women_acts: The total acts of each group of women.
        men_acts: The total acts of each group of men.
        sti: The rate of other infections in each group of men.

    Returns:
        Each group's shares of acts with the other sex's groups.
    """
    women_acts, men_acts, sti = (jnp.asarray(x, float) for x in (women_acts, men_acts, sti))
    if (women_acts.shape, men_acts.shape, sti.shape) != ((2,), (3,), (3,)):
        raise SpecificationError(
            "sti_mixing takes 2 totals for women, 3 for men and 3 STI rates. "
            "balanced_mixing takes any number of groups."
        )
    mixing, conditions = _sti_mixing(women_acts, men_acts, sti)
    faults = (
        "Act totals must be positive.",
        "STI rates must be above 0 and at most 1, and α's at least β's.",
        "λ and ω women have more acts than all men together. Lower theirs, or raise the men's.",
        "Some men's acts with sex workers and ω women exceed all their acts, which leaves a "
        "negative share for λ women. Raise λ's total, lower ω's, or use balanced mixing.",
    )
    if _is_concrete(conditions):
        for fault in (fault for fault, met in zip(faults, conditions, strict=True) if not met):
            raise _infeasible(women_acts, men_acts, fault)
    return mixing


@jax.jit
def _sti_mixing(women_acts: Array, men_acts: Array, sti: Array) -> tuple[Mixing, Array]:
    left_over = men_acts.sum() - women_acts.sum()
    with_sex_workers = sti * left_over / (men_acts @ sti)
    with_omega = women_acts[1] / (men_acts @ (1 / sti)) / sti
    men = jnp.stack([with_sex_workers, 1 - with_sex_workers - with_omega, with_omega], axis=1)
    ratio = sti[1] / sti[0]
    women = jnp.stack(
        [
            men_acts * sti / (men_acts @ sti),
            men_acts * men[:, 1] / women_acts[0],
            jnp.stack([sti[2] * ratio, sti[2] * (1 - ratio), 1 - sti[2]]),
        ]
    )
    conditions = jnp.stack(
        [
            (women_acts > 0).all() & (men_acts > 0).all(),
            ((sti > 0) & (sti <= 1)).all() & (ratio <= 1),
            (with_sex_workers >= -_ROUNDING).all(),
            (men[:, 1] >= -_ROUNDING).all(),
        ]
    )
    return _only_if(conditions.all(), Mixing(women, men)), conditions


def balanced_mixing(
    women_acts: Float[ArrayLike, "women"],
    men_acts: Float[ArrayLike, "men"],
    assortativity: ArrayLike = 0.0,
    *,
    affinity: Float[ArrayLike, "women men"] | None = None,
    allowed: Bool[ArrayLike, "women men"] | None = None,
) -> Mixing:
    """Mixing in which every pair of groups reports the same number of acts with each other.

    Groups f and m share a_f · b_m · exp(assortativity · affinity[f, m]) acts, where a and b make
    the acts add up to both sexes' totals. An assortativity of 0 is proportionate mixing. By
    default, affinity is minus the distance between groups when each sex has them in order on
    [0, 1]. Pairs that are not `allowed` never meet. Derivatives are implicit, to any order.

    Args:
        women_acts: The total acts of each group of women.
        men_acts: The total acts of each group of men.
        assortativity: How strongly groups of high affinity seek each other.
        affinity: A matrix of women's groups by men's.
        allowed: A matrix of the same shape, false for pairs that never meet.

    Returns:
        Each group's shares of acts with the other sex's groups.
    """
    women_acts, men_acts = jnp.asarray(women_acts, float), jnp.asarray(men_acts, float)
    shape = (women_acts.size, men_acts.size)
    if affinity is None:
        affinity = -np.abs(np.linspace(0, 1, shape[0])[:, None] - np.linspace(0, 1, shape[1]))
    affinity = jnp.asarray(affinity, float)
    pairs = np.ones(shape, bool) if allowed is None else jnp.asarray(allowed, bool)
    if {women_acts.shape + men_acts.shape, affinity.shape, pairs.shape} != {shape} or 0 in shape:
        raise SpecificationError(
            "Give one total for each group, and affinity and allowed with a row for each of the "
            f"{shape[0]} groups of women and a column for each of the {shape[1]} groups of men."
        )
    mixing = _balanced_mixing(women_acts, men_acts, assortativity, affinity, pairs)
    if _is_concrete(mixing.women) and np.isnan(mixing.women).any():
        cause = _why_unbalanced(np.asarray(women_acts), np.asarray(men_acts), np.asarray(pairs))
        raise _infeasible(women_acts, men_acts, cause)
    return mixing


@jax.jit
def _balanced_mixing(
    women_acts: Array, men_acts: Array, assortativity: Array, affinity: Array, allowed: Array
) -> Mixing:
    women, men = women_acts / women_acts.sum(), men_acts / men_acts.sum()
    preference = jnp.where(allowed, assortativity * affinity, -jnp.inf)

    def intensity(log_appeal: Array) -> Array:
        """Acts of each pair over their proportionate number, with the women's totals met."""
        odds = jax.nn.softmax(preference + log_appeal[None], axis=1)
        return odds / (odds @ men)[:, None]

    def excess_demand(log_appeal: Array) -> Array:
        # Only differences in appeal matter; the second term fixes their level.
        return jnp.log(women @ intensity(log_appeal)) + log_appeal.mean()

    # Proportional fitting is slow but safe, and brings Newton's method within reach.
    guess = lax.fori_loop(0, _WARM_STEPS, lambda _, x: x - excess_demand(x), jnp.zeros_like(men))
    solved = intensity(find_root(excess_demand, lax.stop_gradient(guess)))
    feasible = (women >= -_ROUNDING).all() & (men >= -_ROUNDING).all() & (men_acts.sum() > 0)
    feasible &= jnp.abs(women_acts.sum() / men_acts.sum() - 1) <= _ROUNDING
    return _only_if(feasible, Mixing(solved * men[None], solved.T * women[None]))


def _why_unbalanced(women: np.ndarray, men: np.ndarray, allowed: np.ndarray) -> str:
    totals = np.concatenate([women, men])
    if not (np.isfinite(totals).all() and totals.min() >= 0 and totals.any()):
        return "Act totals must be finite, zero or more, and not all zero."
    if abs(women.sum() - men.sum()) > _ROUNDING * men.sum():
        return (
            f"Women have {women.sum():.10g} acts in all and men {men.sum():.10g}, but every act "
            "has one of each. Rescale one sex, or add a group for the missing partners."
        )
    for sex, own, other, pairs in (("women", women, men, allowed), ("men", men, women, allowed.T)):
        for partners in pairs:
            confined = ~(pairs & ~partners).any(axis=1)
            needed, offered = own[confined].sum(), other[partners].sum()
            if needed > offered * (1 + _ROUNDING) or not offered:
                return (
                    f"The groups of {sex} at positions {np.flatnonzero(confined).tolist()} have "
                    f"{needed:g} acts, but their allowed partners have only {offered:g}."
                )
    return (
        "Either the allowed pairs cannot carry these totals with some acts in each pair, or the "
        "assortativity is too strong to solve for. Allow more pairs, or weaken it."
    )


def _only_if(feasible: Array, mixing: Mixing) -> Mixing:
    # A product, unlike `where`, spoils the derivatives as well as the values.
    return Mixing(*(shares * jnp.where(feasible, 1.0, jnp.nan) for shares in mixing))


def _is_concrete(values: Array) -> bool:
    return not isinstance(values, jax.core.Tracer)


def _infeasible(women_acts: Array, men_acts: Array, cause: str) -> SpecificationError:
    if not (_is_concrete(women_acts) and _is_concrete(men_acts)):
        return SpecificationError(f"No mixing fits these totals. {cause}")
    women, men = (", ".join(f"{x:g}" for x in acts.tolist()) for acts in (women_acts, men_acts))
    return SpecificationError(f"No mixing fits women's acts ({women}) and men's ({men}). {cause}")
