"""Print everything that the fertility model computes, for a sample of 2 women and of 2,700."""

import json

import jax
import numpy as np

import structest as st
from structest.estimators.mle.likelihood import Likelihood
from structest.runtime.cache import enable_compilation_cache
from structest.runtime.cores import thread_count

enable_compilation_cache()
model = st.Fertility(
    types=2,
    consumption=False,
    **dict.fromkeys(["lambda3", "actual", "prior"], "1"),
    **dict.fromkeys(["lambda2", "perceived"], "type"),
    last_choice_age=21,
    last_age=27,
    cost_ages=(),
)
params = {name: parameter.start for name, parameter in model.parameters().items()}
survey = model.simulate(params, 2700)
results = [survey["pregnant"].fillna(-1).to_numpy(float)]
for rows in (survey, survey[survey["woman"] <= 2]):
    data = model.read(rows)
    parameters = model.parameters(data)
    likelihood = Likelihood(model, parameters, data, np.ones(len(data)))
    results += [
        likelihood.values_and_scores(parameters.vector("start")),
        likelihood.hessian(parameters.vector("start")),
        model.predicted_moments(params, data),
        model.outcomes(params, data, "no_hiv"),
        model.diagnostics(params, data)["Pregnancies by age"].to_numpy(),
    ]
numbers = np.concatenate([np.ravel(part) for part in jax.tree.leaves(results)])
print(json.dumps([thread_count(), *numbers.tolist()]))
