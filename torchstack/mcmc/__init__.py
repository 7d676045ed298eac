"""The full-MCMC baseline, with Pyro's NUTS.

For a Gaussian outcome it runs over the decay, ν and the noise ratio, with everything else integrated out. With
σ² ~ IG(a₁, b₁) and τ² ~ IG(a₂, b₂), σ² | δ² is IG(a₁ + a₂, b₁ + b₂/δ²), so every draw is a conjugate candidate.
For counts it runs over the latent field too, and every draw is a candidate whose outcome is that field.
"""

from .sampling import draw_candidates, fit

__all__ = ["draw_candidates", "fit"]
