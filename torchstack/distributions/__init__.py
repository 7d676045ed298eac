"""The distributions that a stack returns. They know nothing about space."""

from .crps import crps_each
from .mixtures import InverseGammaMixture, Mixture, StudentTMixture, draw_gamma
from .student import StudentT

__all__ = ["InverseGammaMixture", "Mixture", "StudentT", "StudentTMixture", "crps_each", "draw_gamma"]
