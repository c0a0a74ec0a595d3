"""Write a log-likelihood, get a generalized linear model."""

from glmjax import _precision  # noqa: F401  # isort: skip
import typing as _typing

from glmjax import _released, datasets, families  # noqa: F401
from glmjax.backend.execution import execution
from glmjax.errors import AccuracyWarning, ConvergenceWarning, DataWarning, InputError
from glmjax.fitting.by_formula import glm
from glmjax.fitting.many import fit_many
from glmjax.fitting.model import Model
from glmjax.fitting.path import Path, fit_path
from glmjax.fitting.single import fit
from glmjax.habits import advice as _advice
from glmjax.likelihood.family import Family, family
from glmjax.likelihood.links import Link
from glmjax.likelihood.supports import Integers, Interval
from glmjax.likelihood.vectors import Vector
from glmjax.penalties.elastic_net import ElasticNet
from glmjax.results import storage as _storage  # noqa: F401  # makes fits picklable
from glmjax.results.distribution import FittedDistribution
from glmjax.results.fit import Fit, anova
from glmjax.results.profiles import Profile
from glmjax.results.tests import Anova
from glmjax.solvers.existence.linear_program import Existence, check_existence
from glmjax.solvers.iterate import Iterate, StepRule
from glmjax.solvers.status import Status
from glmjax.solvers.trace import Trace
from glmjax.workbench.checking import FamilyReport, check_family
from glmjax.workbench.comparison import compare
from glmjax.workbench.derivation import Derivation, derive
from glmjax.workbench.racing import Race, race
from glmjax.workbench.report import Finding, Report
from glmjax.workbench.studies.models import study_model
from glmjax.workbench.studies.resampling import Bootstrap, bootstrap
from glmjax.workbench.studies.result import Estimates, Study
from glmjax.workbench.studies.running import study

__all__ = [
    "AccuracyWarning",
    "Anova",
    "Bootstrap",
    "ConvergenceWarning",
    "DataWarning",
    "Derivation",
    "ElasticNet",
    "Estimates",
    "Existence",
    "Family",
    "FamilyReport",
    "Finding",
    "Fit",
    "FittedDistribution",
    "InputError",
    "Integers",
    "Interval",
    "Iterate",
    "Link",
    "Model",
    "Path",
    "Profile",
    "Race",
    "Report",
    "Status",
    "StepRule",
    "Study",
    "Trace",
    "Vector",
    "anova",
    "bootstrap",
    "check_existence",
    "check_family",
    "compare",
    "datasets",
    "derive",
    "execution",
    "families",
    "family",
    "fit",
    "fit_many",
    "fit_path",
    "glm",
    "race",
    "study",
    "study_model",
]

if not _typing.TYPE_CHECKING:

    def __getattr__(name: str) -> None:
        raise AttributeError(f"module 'glmjax' has no attribute {name!r}.{_advice('member of glmjax', name)}")
