import numpy as np
import pandas as pd
import pytest
from scipy import stats

import structest as st


def test_every_test_between_numbers_of_types_is_refused():
    random = np.random.default_rng(0)
    rows = pd.DataFrame({"y": random.poisson(random.choice([1, 6], 300))})
    model = st.Mixture(st.Poisson("y ~ 1"))
    one, two = st.mle(model.model, rows), st.mle(model, rows)
    with pytest.warns(st.IdentificationWarning):
        tied = st.mle(model, rows, tied={"const_type1": "const_type0"})
    for test, arguments in [
        (st.likelihood_ratio_test, (one, two)),
        (st.likelihood_ratio_test, (tied, two)),
        (st.vuong_test, (two, one)),
        (st.wald_test, (two, {"const_type1": "const_type0"})),
    ]:
        with pytest.raises(st.SpecificationError, match="Compare fit.bic"):
            test(*arguments)
    z = two.to_frame().loc["const_type0", "z"]
    assert st.wald_test(two, "const_type0").p == pytest.approx(2 * stats.norm.sf(abs(z)))
