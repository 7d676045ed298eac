"""The distributions that a stack returns. They know nothing about space."""

from .blended import BlendedMixture, blend, join
from .calibration import levels, mean_beyond, miscalibration, normal_scores
from .classes import ClassMixture
from .counts import BinomialMixture, CountMixture, PoissonMixture
from .crps import crps_each
from .drawn import Drawn
from .gamma import draw_gamma
from .joint import JointPosterior, covariance_root
from .links import Link, Log, Logit, Power
from .mixtures import (
    InverseGammaMixture,
    Mixture,
    StudentTMixture,
    gradient_through_weights,
    in_type,
    label_as,
    rough_mean,
)
from .scaled import HurdleMixture, ScaledMixture
from .student import CERTAIN, StudentT
from .warped import WarpedMixture

__all__ = [
    "CERTAIN",
    "BinomialMixture",
    "BlendedMixture",
    "ClassMixture",
    "CountMixture",
    "Drawn",
    "HurdleMixture",
    "InverseGammaMixture",
    "JointPosterior",
    "Link",
    "Log",
    "Logit",
    "Mixture",
    "PoissonMixture",
    "Power",
    "ScaledMixture",
    "StudentT",
    "StudentTMixture",
    "WarpedMixture",
    "blend",
    "covariance_root",
    "crps_each",
    "draw_gamma",
    "gradient_through_weights",
    "in_type",
    "join",
    "label_as",
    "levels",
    "mean_beyond",
    "miscalibration",
    "normal_scores",
    "rough_mean",
]
