# The public names. `lazy_loader` reads this file, and so do type checkers and editors.

from . import blocks as blocks
from . import plots as plots
from .core.errors import ConvergenceWarning as ConvergenceWarning
from .core.errors import DataError as DataError
from .core.errors import EstimationError as EstimationError
from .core.errors import IdentificationWarning as IdentificationWarning
from .core.errors import SpecificationError as SpecificationError
from .core.errors import StorageError as StorageError
from .core.errors import StructestError as StructestError
from .core.parameters import Parameter as Parameter
from .core.scenario import Scenario as Scenario
from .data.births.dhs import panel_from_dhs as panel_from_dhs
from .data.births.histories import panel_from_births as panel_from_births
from .data.births.histories import panel_from_intervals as panel_from_intervals
from .data.cohorts.attrition import attrition_table as attrition_table
from .data.cohorts.conversion import panel_from_rounds as panel_from_rounds
from .data.cohorts.simulated import write_rounds as write_rounds
from .estimators.function_models import Likelihood as Likelihood
from .estimators.function_models import Moments as Moments
from .estimators.function_models import SimulatedMoments as SimulatedMoments
from .estimators.mle.estimate import mle as mle
from .estimators.mle.likelihood import scores as scores
from .estimators.moments.gmm import gmm as gmm
from .estimators.moments.msm import msm as msm
from .estimators.published.distance import minimum_distance as minimum_distance
from .estimators.published.figures import Published as Published
from .inference.attrition import attrition_weighted as attrition_weighted
from .inference.bootstrap import bootstrap as bootstrap
from .inference.hypotheses import delta_method as delta_method
from .inference.hypotheses import likelihood_ratio_test as likelihood_ratio_test
from .inference.hypotheses import wald_test as wald_test
from .inference.jackknife import jackknife as jackknife
from .inference.monte_carlo import monte_carlo as monte_carlo
from .inference.posterior import Posterior as Posterior
from .inference.profile import profile_likelihood as profile_likelihood
from .inference.sensitivity import sensitivity as sensitivity
from .inference.two_step import two_step as two_step
from .inference.vuong import vuong_test as vuong_test
from .models.catalog import load as load
from .models.papers.epidemic.model import Epidemic as Epidemic
from .models.papers.fertility.cross_section import FertilityCrossSection as FertilityCrossSection
from .models.papers.fertility.extension import FertilityExtension as FertilityExtension
from .models.papers.fertility.model import Fertility as Fertility
from .models.papers.mortality.correspondence import (
    correspondence_analysis as correspondence_analysis,
)
from .models.papers.mortality.model import Mortality as Mortality
from .models.papers.newlyweds.model import Newlyweds as Newlyweds
from .models.papers.newlyweds.schedule import MarriageSchedule as MarriageSchedule
from .models.papers.uganda.model import Uganda as Uganda
from .models.standard.hazard.incidence import Incidence as Incidence
from .models.standard.hazard.model import Hazard as Hazard
from .models.standard.mixture import Mixture as Mixture
from .models.standard.regression.counts import NegativeBinomial as NegativeBinomial
from .models.standard.regression.counts import Poisson as Poisson
from .models.standard.regression.discrete import Logit as Logit
from .models.standard.regression.discrete import OrderedProbit as OrderedProbit
from .models.standard.regression.discrete import Probit as Probit
from .models.standard.regression.linear import Linear as Linear
from .reports.html import report as report
from .reports.tables import table as table
from .results.fit import Fit as Fit
from .results.validation import Validation as Validation

__version__: str
from .dynamic.equilibrium.model import Equilibrium as Equilibrium
from .dynamic.methods.settings import CorrelatedShocks as CorrelatedShocks
from .dynamic.methods.settings import Saving as Saving
from .dynamic.model import ConsumptionSaving as ConsumptionSaving
from .dynamic.model import DynamicChoice as DynamicChoice
from .dynamic.model import DynamicProbit as DynamicProbit
from .dynamic.parts import Measure as Measure
from .dynamic.parts import News as News
from .dynamic.parts import Step as Step
from .dynamic.parts import Trait as Trait
from .dynamic.parts import Types as Types
