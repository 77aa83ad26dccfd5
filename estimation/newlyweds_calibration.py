"""Calibrate the two open inputs of the newly-weds model on the South, by simulated moments.

The data are the 10,000 southern couples in Table 7 of Bracher, Santow and Watkins (2003). Only the
shares of infected brides and grooms are matched. The rounded estimates are the model's defaults.

    python estimation/newlyweds_calibration.py
"""

import numpy as np
import pandas as pd

import structest as st

counts = [8650, 140, 1190, 20]
couples = pd.DataFrame(
    {
        "bride_hiv": np.repeat([0, 1, 0, 1], counts),
        "groom_hiv": np.repeat([0, 0, 1, 1], counts),
        "bride_age": 18,  # the ages enter no moment that is matched here
        "groom_age": 21,
    }
)
fit = st.msm(
    st.Newlyweds(region="south"),
    couples,
    moments=["bride_hiv", "groom_hiv"],
    free=["acts_skew", "fertile_days"],
    fixed=["hiv_male_to_female", "hiv_female_to_male"],
    start={"acts_skew": 2.0, "fertile_days": 1.1},
    draws=6,
    step=0.15,
    seed=1,
)
print(fit.summary())
