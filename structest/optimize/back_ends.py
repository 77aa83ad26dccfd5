"""One interface to every optimiser.

Whichever back end is chosen, the default method takes over where it stops, so
convergence and standard errors mean the same thing for all of them.
"""

import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

import numpy as np

from structest.core.errors import check_choice
from structest.optimize.objective import Callback, Objective, Point, Search, pinned
from structest.optimize.trust_region import TOLERANCE, newton

_Function = Callable[[np.ndarray], Point]
_Box = tuple[np.ndarray, np.ndarray]
_PENALTY = 1e10


def _scipy(method: str, f: _Function, u: np.ndarray, box: _Box, iterations: int) -> None:
    from scipy import optimize

    smooth = method in ("L-BFGS-B", "SLSQP")
    options: dict[str, int | np.ndarray] = {"maxiter": iterations}
    if not smooth:
        # SciPy's own first simplex around 0 has edges of 0.00025, which cross no jump.
        up, down = np.minimum(box[1] - u, 1.0), np.minimum(u - box[0], 1.0)
        options["initial_simplex"] = np.vstack([u, u + np.diag(np.where(up >= down, up, -down))])
    optimize.minimize(
        (lambda u: f(u)[1:3]) if smooth else (lambda u: f(u).value),
        u,
        jac=smooth or None,
        method=method,
        bounds=optimize.Bounds(*box),
        options=options,
    )


def _optax(name: str, f: _Function, u: np.ndarray, box: _Box, iterations: int) -> None:
    import jax
    import optax

    # The line search is here, on the host: optax's own would have to trace the objective.
    lbfgs = name == "lbfgs"
    schedule = optax.cosine_decay_schedule(0.1, iterations)
    solver = optax.lbfgs(linesearch=None) if lbfgs else optax.adam(schedule)
    state, update, point = solver.init(u), jax.jit(solver.update), f(u)
    for _ in range(iterations):
        slope = _unblocked_slope(point, box)
        if np.abs(slope).max() < 1e-6:
            return
        step, state = update(slope, state, u)
        for halvings in range(30):
            trial = f(np.clip(u + np.asarray(step) / 2**halvings, *box))
            if trial.value < (point.value if lbfgs else _PENALTY):
                break
        else:
            return
        u, point = trial.x, trial


def _jaxopt(name: str, f: _Function, u: np.ndarray, box: _Box, iterations: int) -> None:
    import jax
    import jax.numpy as jnp

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)  # it warns that it is unmaintained
        import jaxopt

    @lru_cache(maxsize=1)
    def at(key: bytes) -> Point:
        with jax.disable_jit(False):
            return f(np.frombuffer(key))

    def point(u: Any) -> Point:
        return at(np.asarray(u).tobytes())

    options = {"maxiter": iterations, "tol": 1e-5, "jit": False, "implicit_diff": False}
    floor = point(u).value - 1e3
    # jaxopt runs step by step on the host, because the objective cannot be traced.
    with jax.disable_jit():
        if name == "lbfgsb":
            jaxopt.LBFGSB(
                lambda u: (jnp.asarray(point(u).value), jnp.asarray(point(u).gradient)),
                value_and_grad=True,
                linesearch="backtracking",
                stop_if_linesearch_fails=True,
                **options,
            ).run(jnp.asarray(u), bounds=box)
        else:
            solver = jaxopt.LevenbergMarquardt(
                lambda u: _as_least_squares(point(u), box, floor)[0],
                materialize_jac=True,
                solver="cholesky",
                damping_parameter=1e-2,
                **options,
            )
            # Its `jac_fun` argument is ignored when the Jacobian is materialised.
            solver._jac_fun = lambda u: jnp.asarray(_as_least_squares(point(u), box, floor)[1])
            solver.run(jnp.asarray(u))


def _as_least_squares(point: Point, box: _Box, floor: float) -> tuple[np.ndarray, np.ndarray]:
    """Residuals r and a Jacobian J: r'r / 2 is value - floor, J'r the gradient, J'J curvature."""
    root = np.linalg.cholesky(point.curvature + 1e-8 * np.eye(len(point.x)))
    whitened = np.linalg.solve(root, _unblocked_slope(point, box))
    rest = np.sqrt(max(2 * (point.value - floor) - whitened @ whitened, 0.0))
    return np.append(whitened, rest), np.pad(root.T, ((0, 1), (0, 0)))


def _unblocked_slope(point: Point, box: _Box) -> np.ndarray:
    return np.where(pinned(point, *box), 0.0, point.gradient)


BACK_ENDS: dict[str, Callable[[_Function, np.ndarray, _Box, int], None]] = {
    "scipy-lbfgsb": partial(_scipy, "L-BFGS-B"),
    "scipy-slsqp": partial(_scipy, "SLSQP"),
    "scipy-nelder-mead": partial(_scipy, "Nelder-Mead"),
    "optax-lbfgs": partial(_optax, "lbfgs"),
    "optax-adam": partial(_optax, "adam"),
    "jaxopt-lbfgsb": partial(_jaxopt, "lbfgsb"),
    "jaxopt-lm": partial(_jaxopt, "lm"),
}
OPTIMIZERS = ("newton", *BACK_ENDS)


def run_back_end(
    back_end: str, objective: Objective, start: np.ndarray, max_iterations: int, callback: Callback
) -> Search:
    """Run a back end on the scaled problem, and keep the best finite point that it visits."""
    best = objective.evaluate(start)
    history, scale = [best.value], objective.step_scale(best)

    def scaled(u: np.ndarray) -> Point:
        nonlocal best
        point = objective.evaluate(np.clip(start + scale * u, objective.lower, objective.upper))
        if not point.finite:
            return Point(u, _PENALTY, np.zeros_like(u), np.eye(len(u)))
        if point.value < best.value:
            best = point
            history.append(point.value)
            callback(point)
        curvature = point.curvature * np.outer(scale, scale) / objective.units
        return Point(
            u, point.value / objective.units, point.gradient * scale / objective.units, curvature
        )

    box = (objective.lower - start) / scale, (objective.upper - start) / scale
    if best.finite:
        BACK_ENDS[back_end](scaled, np.zeros_like(start), box, max_iterations)
    return Search(best, False, f"{back_end} stopped", history)


def minimize(
    objective: Objective,
    start: np.ndarray,
    optimizer: str = "newton",
    max_iterations: int = 2000,
    tolerance: float = TOLERANCE,
    callback: Callback = lambda point: None,
    exact: bool = True,
) -> Search:
    """Search with the chosen optimiser, then finish and judge with Newton steps."""
    check_choice("optimizer", optimizer, OPTIMIZERS)
    history: list[float] = []
    if optimizer != "newton":
        first = run_back_end(optimizer, objective, start, max_iterations, callback)
        start, history = first.point.x, first.history[:-1]
    search = newton(objective, start, max_iterations, tolerance, callback, exact)
    search.history[:0] = history
    return search
