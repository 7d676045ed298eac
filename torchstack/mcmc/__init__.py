"""The full-MCMC baseline: Pyro's NUTS over decay, ν and the noise ratio, with everything else integrated out.

With σ² ~ IG(a₁, b₁) and τ² ~ IG(a₂, b₂), σ² | δ² is IG(a₁ + a₂, b₁ + b₂/δ²), so every draw is a conjugate candidate.
"""

from .sampling import draw_candidates, fit

__all__ = ["draw_candidates", "fit"]
