"""How many unobserved types? BIC for one to eight, on a panel in the published layout.

Usage: python estimation/number_of_types.py PANEL [TYPES ...]
"""

import sys
import time
import warnings

import pandas as pd

import structest as st

warnings.simplefilter("ignore", st.IdentificationWarning)  # the table counts what it would name
rows = {}
for types in map(int, sys.argv[2:] or range(1, 9)):
    began = time.monotonic()
    fit = st.mle(st.Fertility(types=types), sys.argv[1], progress=False)
    status = pd.Series(fit.status).loc[list(fit.parameters.layout.free)]
    rows[types] = {
        "converged": fit.converged,
        "loglik": fit.loglik,
        "free": len(status),
        "with_se": int((status == "").sum()),
        "bic": fit.bic,
        "seconds": round(time.monotonic() - began),
    }
    print(types, rows[types], file=sys.stderr, flush=True)
print(pd.DataFrame.from_dict(rows, orient="index").rename_axis("types").round(1).to_string())
