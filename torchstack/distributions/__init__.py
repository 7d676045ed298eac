"""The distributions that a stack returns. They know nothing about space."""

from .crps import crps_each
from .gamma import draw_gamma, shared_gamma
from .mixtures import InverseGammaMixture, Mixture, StudentTMixture
from .student import StudentT

__all__ = ["InverseGammaMixture", "Mixture", "StudentT", "StudentTMixture", "crps_each", "draw_gamma", "shared_gamma"]
