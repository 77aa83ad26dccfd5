"""A small model with two types and beliefs, and made-up true values, for the demonstration."""

from typing import Any

SETTINGS: dict[str, Any] = {
    "types": 2,
    "consumption": False,
    "lambda2": "type",
    "lambda3": "1",
    "perceived": "type",
    "actual": "type",
    "prior": "polygamous",
    "cost_ages": (25, 35),
}

# Type 0 is at low risk and trusts tests; type 1 is at high risk, overrates it, and doubts them.
TRUTH = {
    "lambda2_type0": 0.24,
    "lambda2_type1": 0.20,
    "lambda3": -0.012,
    "lambda4": 0.4,
    "lambda4_25_34": 0.3,
    "lambda4_35_44": 0.9,
    "lambda5": 1.2,
    "lambda6": -0.03,
    "delta": 0.87,
    "sigma_p": 1.0,
    "perceived_type0": -5.0,
    "perceived_type1": -2.5,
    "actual_type0": -5.2,
    "actual_type1": -4.0,
    "p_test_type0": 0.6,
    "p_test_type1": 0.2,
    "sigma_b": 0.15,
    "prior_type1": -0.8,
    "prior_polygamous_type1": 1.0,
}

FIXED = {"delta": TRUTH["delta"]}
"""A short panel says little about patience."""
