"""An infinite horizon: policy iteration with sparse systems, differentiated implicitly.

The unknowns are (1 - β) V(0) and the other values less V(0). They stay small as β nears 1, where
the values themselves would swamp their differences.
"""

from dataclasses import dataclass, field
from functools import partial, reduce
from operator import matmul
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy import sparse
from scipy.sparse.linalg import splu

from structest.blocks.shocks import Shocks, expected_maximum
from structest.engine.assembly import Assembly, Solver
from structest.engine.graph import Graph
from structest.engine.problem import NOWHERE

_TOLERANCE = 1e-10
_MOST_STEPS = 100


@dataclass(frozen=True, eq=False)
class _Links:
    """The targets of the choices and of each step. With their weights they are sparse matrices."""

    targets: list[np.ndarray]

    def moves(self, weights: np.ndarray) -> Any:
        """[states + 1, states + 1] under a policy; the last state is the end of the problem."""
        parts = np.split(weights, np.cumsum([each.size for each in self.targets])[:-1])
        widths, matrices = [*map(len, self.targets[1:]), len(self.targets[0])], []
        for targets, part, width in zip(self.targets, parts, widths, strict=True):
            rows, branches = np.nonzero(targets != NOWHERE)
            values = np.append(part.reshape(targets.shape)[rows, branches], 1.0)
            cells = (
                np.append(rows, len(targets)),
                np.append(targets[rows, branches] % (width + 1), [width]),
            )
            matrices.append(sparse.csr_array((values, cells), (len(targets) + 1, width + 1)))
        return reduce(matmul, matrices)

    def jacobian(self, weights: np.ndarray, beta: float) -> Any:
        if not (np.isfinite(weights).all() and 0 <= beta < 1):
            return sparse.eye_array(len(self.targets[0]))  # the residual is NaN already
        moves = self.moves(weights).tocsc()[:-1]
        relative = beta * moves[:, :-1] - sparse.eye_array(moves.shape[0])
        level = -1 - beta / (1 - beta) * moves[:, [-1]].toarray()
        return sparse.hstack([sparse.csc_array(level), relative.tocsc()[:, 1:]])

    def solve(self, transposed: bool, *arrays: Any) -> np.ndarray:
        """Each lane's system, on the host. vmap adds leading axes, which broadcast."""
        weights, beta, target = map(np.asarray, arrays)
        batch = np.broadcast_shapes(weights.shape[:-2], beta.shape[:-2])
        weights, beta = (np.broadcast_to(x, batch + x.shape[-2:]) for x in (weights, beta))
        result = np.array(
            np.broadcast_to(target, np.broadcast_shapes(target.shape, (*batch, 1, 1)))
        )
        for place in np.ndindex(batch):
            lanes = zip(weights[place].T, beta[place][0], strict=True)
            system = sparse.block_diag([self.jacobian(*lane) for lane in lanes], format="csc")
            shared = tuple(k if n > 1 else slice(None) for k, n in zip(place, batch, strict=True))
            own = result[shared].swapaxes(-1, -2)
            columns = own.reshape(-1, system.shape[0]).T
            own[...] = splu(system).solve(columns, "NT"[transposed]).T.reshape(own.shape)
        return result


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stationary:
    """One period as a program, from the next period's values to those of the choices."""

    solver: Solver
    chance_rows: Any
    links: _Links = field(metadata={"static": True})
    shocks: Shocks = field(metadata={"static": True})

    @classmethod
    def of(cls, graph: Graph) -> "Stationary":
        assembly = Assembly(graph)
        following, (ending,) = assembly.given(len(graph.keys)), assembly.given(1)
        (utilities, discounts), (steps,) = assembly.payoffs(), assembly.transitions()
        expected = assembly.expect(0, steps, following, ending)
        solver = assembly.solver(assembly.multiply_add(discounts[:, None], expected, utilities))
        chances = np.concatenate([discounts[:1], *(step.chances.ravel() for step in steps)])
        first = np.where(graph.open, graph.periods[0].first, NOWHERE)
        links = _Links([first, *(step.targets for step in steps)])
        return cls(solver, chances.astype(np.int32), links, graph.problem.shocks)

    def __call__(self, inputs: Any) -> tuple[Array, Array]:
        """The choices' values [states, choices, lanes] less a constant, and that constant."""
        fixed, lanes = lax.stop_gradient(inputs), jax.tree.leaves(inputs)[0].shape[-1]
        start = jnp.zeros((len(self.links.targets[0]), lanes))

        def improve(carry: tuple[Array, Array, int]) -> tuple[Array, Array, int]:
            """Newton's step, which here is policy iteration and converges from any start."""
            unknowns, _, count = carry
            step = self._solve(fixed, unknowns, False, None, self._residual(fixed, unknowns))
            moving = jnp.any(jnp.abs(step) > _TOLERANCE * (1 + jnp.abs(unknowns)), axis=0)
            return unknowns - step, moving, count + 1

        root, moving, _ = lax.while_loop(
            lambda carry: carry[1].any() & (carry[2] < _MOST_STEPS),
            improve,
            (start, jnp.ones(lanes, bool), 0),
        )
        solvers = [partial(self._solve, fixed, root, transposed) for transposed in (False, True)]
        unknowns = lax.custom_root(
            partial(self._residual, inputs),
            root,
            lambda _, found: found,
            lambda linear, target: lax.custom_linear_solve(linear, target, *solvers),
        )
        values = self._values(inputs, unknowns) + jnp.where(moving, jnp.nan, 0.0)
        return values, self._level(inputs, unknowns)

    def _rows(self, inputs: Any, rows: Any) -> Array:
        nothing = jnp.zeros((len(self.links.targets[0]), jax.tree.leaves(inputs)[0].shape[-1]))
        return self.solver.giving(rows)(inputs, nothing, nothing[0])

    def _level(self, inputs: Any, unknowns: Array) -> Array:
        """V(0)."""
        (beta,) = self._rows(inputs, self.chance_rows[:1])
        return unknowns[0] * jnp.where((beta >= 0) & (beta < 1), 1 / (1 - beta), jnp.nan)

    def _values(self, inputs: Any, unknowns: Array) -> Array:
        level = self._level(inputs, unknowns)
        values = self.solver(inputs, unknowns.at[0].set(0.0), -level) + 0 * level
        return values.reshape(*self.links.targets[0].shape, -1) - unknowns[0]

    def _choose(self, inputs: Any, unknowns: Array) -> tuple[Array, Array]:
        return expected_maximum(self._values(inputs, unknowns).swapaxes(0, 1), self.shocks)

    def _residual(self, inputs: Any, unknowns: Array) -> Array:
        return self._choose(inputs, unknowns)[0] - unknowns.at[0].set(0.0)

    def _solve(
        self, inputs: Any, unknowns: Array, transposed: bool, _: Any, target: Array
    ) -> Array:
        """The residual's Jacobian at `unknowns`, solved for `target`."""
        beta, chances = jnp.split(self._rows(inputs, self.chance_rows), [1])
        policy = jnp.exp(self._choose(inputs, unknowns)[1]).swapaxes(0, 1)
        return jax.pure_callback(
            partial(self.links.solve, transposed),
            jax.ShapeDtypeStruct(target.shape, float),
            jnp.concatenate([policy.reshape(-1, target.shape[-1]), chances]),
            beta,
            target,
            vmap_method="expand_dims",
        )
