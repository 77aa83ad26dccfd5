"""The Uganda model's groups, settings, levers and parameters. Table numbers are the paper's."""

from typing import Annotated, Literal

from pydantic import Field

from structest.core.parameters import Parameter, Parameters
from structest.core.settings import Settings
from structest.data.reader import TableModel

GROUPS = ("sex_workers", "lambda", "omega", "alpha", "beta", "delta")
"""The mixing groups: three of women, then three of men."""
SEX_WORKERS, LAMBDA, OMEGA, ALPHA, BETA, DELTA = range(6)

MARITAL = ("never_married", "married", "formerly_married")
SINGLE, MARRIED, FORMERLY = range(3)

RISK_AGES = (20, 30)
"""The ages at which the rows of Table A3 change."""

PREGNANCY_AGES = {"15-19": (15, 19), "20-24": (20, 24), "25-29": (25, 29), "30-44": (30, 44)}

_Risk = Annotated[float, Field(ge=0, le=1)]
_RiskRow = tuple[_Risk, _Risk, _Risk, _Risk]
_RiskTable = tuple[_RiskRow, _RiskRow, _RiskRow]


class Causes(Settings):
    """The four causes of decline that a scenario can switch on. Parameters set their sizes."""

    abstinence: bool = False
    faithfulness: bool = False
    condoms: bool = False
    deaths: bool = False


CAUSES = tuple(Causes.model_fields)


class UgandaSettings(TableModel):
    """What is chosen rather than estimated."""

    mixing_system: Literal["paper", "balanced"] = "paper"
    abstinence_cuts: Literal["acts", "women"] = "acts"
    years: int = Field(default=10, ge=1, le=50)
    survey_year: int = 1987
    war_years: tuple[int, ...] = (1978, 1979, 1985, 1986)
    # Table A3. Rows: under 20, 20-29, 30 and over. Columns: spouse, then the other sex's groups.
    women_risks: _RiskTable = (
        (0.0025, 0.015, 0.01, 0.005),
        (0.0025, 0.0075, 0.005, 0.0025),
        (0.00125, 0.006, 0.003, 0.002),
    )
    men_risks: _RiskTable = (
        (0.0016, 0.005, 0.0025, 0.0016),
        (0.0016, 0.005, 0.0025, 0.0016),
        (0.00125, 0.005, 0.0025, 0.0016),
    )
    yearly_exposure: Literal["year", "history"] = "year"


# The paper gives no act totals. These, relative to λ's, are calibrated to Table 3.
ACTS = {"lambda": 1.0, "omega": 0.83, "alpha": 2.06, "beta": 0.38, "delta": 0.085}
_STI = {"alpha": 0.50, "beta": 0.35, "delta": 0.24}
_PREVALENCE = dict(zip(GROUPS, (0.37, 0.19, 0.09, 0.17, 0.10, 0.06), strict=True))  # Table 1

VIRGINS_1988 = (0.503, 0.203)
VIRGINS_1995 = (0.687, 0.212)
"""Table 6: the share of never-married women aged 15-19 and 20-24 who have never had sex."""


def uganda_parameters(settings: UgandaSettings) -> Parameters:
    """Starts are the paper's values, or stated assumptions where it has none."""

    def share(name: str, value: float, upper: float = 1.0) -> Parameter:
        return Parameter(name, value, 0.0, upper, fixed=True, scale=0.2)

    def amount(name: str, value: float, fixed: bool = True, lower: float = 0.0) -> Parameter:
        # At 50 times Table A3, one act all but ensures infection; a search should stop there.
        return Parameter(name, value, lower, 50 * value, fixed=fixed, scale=value)

    balanced = settings.mixing_system == "balanced"
    # With fewer acts than this, α men would leave sex workers a negative number.
    fewest = ACTS["lambda"] + ACTS["omega"] - ACTS["beta"] - ACTS["delta"]
    mixing = (
        [Parameter("assortativity", 0.0, -30.0, 30.0, scale=2.0)]
        if balanced
        else [share(f"sti_{group}", rate) for group, rate in _STI.items()]
    )
    return Parameters(
        [
            amount("risk_to_women", 1.0, fixed=False),
            amount("risk_to_men", 1.0, fixed=False),
            amount("risk_in_marriage", 1.0),
            amount("acts_alpha", ACTS["alpha"], fixed=balanced, lower=fewest),
            *(amount(f"acts_{group}", acts) for group, acts in ACTS.items() if group != "alpha"),
            *mixing,
            *(share(f"prevalence_{group}", value) for group, value in _PREVALENCE.items()),
            amount("extramarital_rate", 0.1),
            amount("persistence", 1.0),
            # 7% of positive tests were false (footnote 7), and about 12% of tests were positive.
            Parameter("false_positive", 0.009, 0.0, 0.5, fixed=True, scale=0.02),
            share("conception", 0.02),
            share("seed_prevalence", 0.05),
            share(
                "virginity_rise", round(VIRGINS_1995[0] - VIRGINS_1988[0], 3), 1 - VIRGINS_1988[0]
            ),
            share("faithful_share", 0.16),
            share("condom_use", 0.40),
            share("condom_efficacy", 1.0),
            share("alpha_deaths", 0.225),
        ]
    )
