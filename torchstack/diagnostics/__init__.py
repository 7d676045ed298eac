"""Checks of a fit and of its predictions. Each returns findings, and none says anything itself."""

from .extrapolation import extrapolated
from .faults import findings_of_chains, findings_of_data, findings_of_fit
from .means import absurd_means, extrapolated_totals, wrong_total
from .suggestions import suggestions

__all__ = [
    "absurd_means",
    "extrapolated",
    "extrapolated_totals",
    "findings_of_chains",
    "findings_of_data",
    "findings_of_fit",
    "suggestions",
    "wrong_total",
]
