"""Small models with known answers, on which the model-independent code is tested."""

from pathlib import Path
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jax.scipy.stats import norm

from structest.core.dataset import Dataset, Origin, Units
from structest.core.model import Model
from structest.core.parameters import Parameter, Parameters
from structest.core.scenario import Scenario
from structest.core.settings import Settings


class Toy(Model):
    def read(self, source, **options):
        frame = source if isinstance(source, pd.DataFrame) else pd.read_csv(source)
        rows = np.arange(len(frame))
        arrays = {name: frame[name].to_numpy(float) for name in frame.select_dtypes("number")}
        origin = Origin({} if source is frame else {"data": Path(source).resolve()})
        units = Units(rows, frame, rows, rows + 2, "toy", origin=origin)
        return Dataset(arrays, {}, units).with_design(**options)


class Instrumented(Toy):
    """y = const + x + w, with x endogenous."""

    instruments: tuple[str, ...] = ("one", "w", "z1", "z2", "z3")
    regressors: tuple[str, ...] = ("one", "w", "x")

    def parameters(self, data=None):
        return Parameters(Parameter(name) for name in self.regressors)

    def moment_names(self, data):
        return self.instruments

    def moments(self, params, data):
        error = data.arrays["y"] - sum(params[name] * data.arrays[name] for name in self.regressors)
        return jnp.stack([data.arrays[name] * error for name in self.instruments], axis=1)


class TwoStage(Instrumented):
    def moment_weights(self, data):
        z = data.frame[list(self.instruments)].to_numpy()
        weights = np.ones(len(z)) if data.units.weights is None else data.units.weights
        return np.linalg.inv((z.T * weights) @ z)


def instrumented_sample(size=600, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(random.normal(size=(size, 4)), columns=["w", "z1", "z2", "z3"])
    village = random.integers(0, 40, size)
    shock = random.normal(size=size) * (1 + frame.z1.abs()) + random.normal(size=40)[village]
    x = frame.z1 + 0.5 * frame.z2 + 0.3 * frame.z3 + 0.5 * shock + random.normal(size=size)
    y = 1 + 2 * x - frame.w + shock
    return frame.assign(one=1.0, x=x, y=y, village=village, weight=random.uniform(0.5, 2, size))


class Levers(Settings):
    bonus: float = 0.0


class Normal(Toy):
    """y is normal with mean a + b x + twin x. With `twin` free, only b + twin is identified."""

    name: ClassVar[str] = "normal"
    Policy: ClassVar[type[Settings]] = Levers

    def parameters(self, data=None):
        return Parameters(
            [
                Parameter("a", scale=1.0),
                Parameter("b", scale=1.0),
                Parameter("twin", fixed=True, scale=1.0),
                Parameter("sigma", 1.0, lower=0.01, scale=1.0),
            ]
        )

    def mean(self, params, data):
        return params["a"] + (params["b"] + params["twin"]) * data.arrays["x"]

    def loglik(self, params, data):
        return norm.logpdf(data.arrays["y"], self.mean(params, data), params["sigma"])

    def simulate(self, params, size, *, seed=0):
        x, shock = np.random.default_rng(seed).normal(size=(2, size))
        y = params["a"] + params["b"] * x + params["sigma"] * shock
        return pd.DataFrame({"x": x, "y": y, "side": np.where(x > 0, "right", "left")})

    def scenarios(self):
        return super().scenarios() | {
            "more_x": Scenario("more_x", covariates={"x": lambda x: x + 1}),
            "bonus": Scenario("bonus", bonus=0.5),
            "no_b": Scenario("no_b", parameters={"b": 0.0}),
        }

    def policy_outcomes(self, params, data, policy, by, observed):
        mean = self.mean(params, data) + policy.bonus
        shares = np.ones(len(observed)) if by is None else pd.get_dummies(observed.frame[by]).T
        shares = np.asarray(shares, float) / np.asarray(shares).sum(axis=-1, keepdims=True)
        level = shares @ mean
        return {
            "mean": level,
            "exp_mean": jnp.exp(level),
            "path": level[..., None] * jnp.arange(1.0, 4.0),
        }

    def outcome_axes(self, data, by=None):
        groups = {} if by is None else {by: sorted(set(data.frame[by]))}
        return {"mean": groups, "exp_mean": groups, "path": groups | {"age": [20, 30, 40]}}

    def diagnostics(self, params, data):
        frame = data.frame.assign(predicted=np.asarray(self.mean(params, data)))
        table = frame.rename(columns={"y": "observed"}).groupby("side")[["observed", "predicted"]]
        return {"Mean by side": table.mean()}


TRUTH = {"a": 1.0, "b": 0.5, "twin": 0.0, "sigma": 2.0}
CUTS = np.array([-1.0, 0.5, 1.5, 3.0])


class Shares(Toy):
    """The shares of a normal variable below four cuts. Simulated, they are step functions."""

    differentiable: ClassVar[bool] = False
    pooled: bool = True

    def parameters(self, data=None):
        return Parameters([Parameter("a", scale=2.0), Parameter("sigma", 1.0, 0.05, scale=2.0)])

    def moment_names(self, data):
        return [f"below {cut}" for cut in CUTS]

    def observed_moments(self, data):
        return data.arrays["y"][:, None] < CUTS

    def predicted_moments(self, params, data, key):
        if key is None:
            return norm.cdf(CUTS, params["a"], params["sigma"])[None]
        seed = np.asarray(jax.random.key_data(key))
        shock = np.random.default_rng(seed).normal(size=len(data))
        below = (params["a"] + params["sigma"] * shock)[:, None] < CUTS
        return below.mean(axis=0, keepdims=True) if self.pooled else below


class Powers(Shares):
    """The first three powers of a normal variable. Simulated, they are smooth."""

    differentiable: ClassVar[bool] = True

    def moment_names(self, data):
        return ["y", "y^2", "y^3"]

    def observed_moments(self, data):
        return data.arrays["y"][:, None] ** np.arange(1, 4)

    def predicted_moments(self, params, data, key):
        a, sigma = params["a"], params["sigma"]
        if key is None:
            return jnp.stack([a, a**2 + sigma**2, a**3 + 3 * a * sigma**2])[None]
        y = a + sigma * jax.random.normal(key, data.arrays["y"].shape)
        powers = jnp.stack([y, y**2, y**3], axis=1)
        return powers.mean(axis=0, keepdims=True) if self.pooled else powers
