"""How much each input matters to the surface of a flexible trend: its inverse lengthscale (Neal, 1996).

With the field held as it is, the likelihood of a small surface is maximised by L-BFGS.
"""

import numpy as np
import scipy
import torch
from torch import Tensor

from ..conjugate import posterior
from ..runtime.modes import recording_gradients
from ..runtime.tensors import snapshot
from ..terms.form import Form
from ..trends import Owner
from ..trends.flexible import SURFACE_VARIANCE, Inputs
from ..trends.nystrom import matern, some_rows
from .sample import Sample

_KNOTS = 48
_COMMON = 0.75  # the prior standard deviation of the inputs' common log scale
_DEPARTURE = 0.75  # and that of each one's about it
_EVALUATIONS = 12
_SMOOTHER = 0.7  # typical rows are then a lengthscale apart


@recording_gradients(True)
def fit_scales(sample: Sample, form: Form, inputs: Inputs, whose: Owner) -> Tensor:
    """One for each owner of the inputs, beside the field and the blocks of a form."""
    with torch.no_grad():
        whiteners, regressions = zip(*sample.likelihood(form).whiteners(form), strict=True)
        X, own = whose.design(sample.working.sites)
        points = snapshot(inputs.warp, X.device)(X)[0]
        rows = np.unique(some_rows(points.cpu().numpy()[own.cpu().numpy() > 0]), axis=0)
        centres = points.new_tensor(rows[np.random.default_rng(0).permutation(len(rows))[:_KNOTS]])
        count = regressions[0].width - regressions[0].flat_width
        others = sample.shrunk.variances(form)
        assert others is not None
        logs = others.logs[:count]
        whites = [x.split(whiten(x.columns)) for whiten, x in zip(whiteners, regressions, strict=True)]
        regressions = tuple(x.with_columns(points.new_zeros(len(points), len(centres))) for x in regressions)
    owners, likely = torch.from_numpy(inputs.owners).to(points.device), points.new_tensor(_SMOOTHER * inputs.scales)
    unit = -form["sill"] if "sill" in form.values else np.logaddexp(0, form["noise_ratio"])
    jitter = 1e-6 * torch.eye(len(centres), dtype=points.dtype, device=points.device)

    def scales_at(z: Tensor) -> Tensor:
        return likely * (_COMMON * z[2] + _DEPARTURE * z[3:]).exp()

    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        """The values are standard normals beforehand: for the surface's variance, the other blocks', and the scales."""
        z = points.new_tensor(values).requires_grad_()
        scales = scales_at(z)[owners]
        factor = torch.linalg.cholesky_ex(matern(centres * scales, centres * scales) + jitter).L
        cross = own[:, None] * matern(points * scales, centres * scales)
        surfaces = {
            whiten: torch.linalg.solve_triangular(factor.mT, whiten(cross), upper=True, left=False)
            for whiten in dict.fromkeys(whiteners)
        }
        variances = torch.cat([logs + 2 * z[1], (unit + 1 + SURFACE_VARIANCE.width * z[0]).expand(len(centres))])
        total = z.square().sum() / 2
        for whiten, regression, (design, outcome) in zip(whiteners, regressions, whites, strict=True):
            white = torch.cat([design, surfaces[whiten], outcome], 1)
            gram, logdet = regression.shrink(white.mT @ white, z.new_zeros(()), variances)
            fit = posterior.update(regression, gram, len(points), regression.rate)
            evidence = posterior.log_evidence(regression, logdet, fit, regression.rate)
            total = (
                total - sample.independence * (evidence + (fit.shape - regression.shape) * regression.rate.log()).sum()
            )
        if not total.isfinite():
            return 1e30, np.zeros(len(values))
        return total.item(), torch.autograd.grad(total, z)[0].cpu().numpy()

    start = np.zeros(3 + len(likely))
    options = {"maxfun": _EVALUATIONS, "maxiter": _EVALUATIONS}
    found = scipy.optimize.minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=[(-6, 6)] * len(start), options=options
    )
    return scales_at(points.new_tensor(found.x))
