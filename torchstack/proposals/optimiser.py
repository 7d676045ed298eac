"""Fit a form's parameters to the data."""

import math
from dataclasses import replace

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from ..conjugate import apply_prior, posterior
from ..inputs import Data, Sites
from ..runtime.tensors import snapshot
from ..solvers import Exact, System, Vecchia
from .forms import PARAMETERS, Form, Parameter, trace_free
from .subset import subset

_EXACT_SITES = 1000  # up to here the likelihood is exact
_SUBSET = 3000  # beyond here it sees a subset


class Optimiser:
    """Maximises the marginal likelihood, with weak priors on the logs, for coordinates of unit spread."""

    def __init__(self, data: Data, seed: int) -> None:
        if len(data.y) > _SUBSET:
            data = data[torch.from_numpy(subset(data.sites.coords.cpu().numpy(), _SUBSET, seed)).to(data.y.device)]
        centred = data.sites.coords - data.sites.coords.mean(0)
        spread, noise = centred.square().mean(0).sqrt().cpu().numpy(), data.sites.relative_noise
        self.unit = float(np.linalg.norm(spread)) or 1.0
        self.noise_unit = noise[noise > 0].median().item() if noise.any() else 1.0
        self.sites = Sites(centred / self.unit, data.sites.X, noise / self.noise_unit)
        self.regression = apply_prior(None, data)
        self.solver = Exact() if len(data.y) <= _EXACT_SITES else Vecchia(neighbors=15)
        self.basis = trace_free(len(spread))
        # Axes in unlike units, such as space and time, are better started from equal spreads.
        self.shapes = [np.zeros(self.basis.shape[-1])]
        if spread.min() > 0 and spread.max() > 3 * spread.min() and not data.schema.lonlat:
            self.shapes.append(np.einsum("iik,i->k", self.basis.numpy(), -np.log(spread)))

    def _system(self, form: Form) -> System:
        return self.solver.bind(self.sites, guide=snapshot(form.kernel(self.basis), self.sites.coords.device))

    def _loss(self, form: Form, system: System) -> Tensor:
        device, rate = self.sites.coords.device, self.regression.rate
        noise_ratio = torch.as_tensor(form["noise_ratio"], dtype=torch.float64, device=device).exp()[None]
        products = system.products(
            [form.kernel(self.basis).to(device)], noise_ratio, self.regression.columns, held_out=False
        )
        # In units of the prior's rate, the loss and so the stopping rule do not depend on the units of y.
        loss = -posterior.log_marginal_likelihood(self.regression, products.logdet, products.gram, rate)
        return (loss - len(self.sites) / 2 * rate.log()).where(products.ok, math.inf)[0].cpu()

    def loss(self, form: Form) -> float:
        return self._loss(form, self._system(form)).item()

    def fit(self, form: Form) -> Form:
        system, parameters = self._system(form), dict(PARAMETERS)
        if "shape" in form.values:
            home = min(self.shapes, key=lambda shape: np.abs(shape - form["shape"]).sum())
            parameters["shape"] = parameters["shape"]._replace(centre=home)  # type: ignore[arg-type]
        centre, width, reach, step = (
            form.flatten({name: getattr(parameter, field) for name, parameter in parameters.items()})
            for field in Parameter._fields
        )
        # Steps are taken in units of roughly one standard error, so that the first is neither wild nor timid.
        step *= min(3 / math.sqrt(len(self.sites)), 0.3)

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            vector = torch.from_numpy(centre + step * x).requires_grad_()
            loss = self._loss(form.at(vector), system)
            if not loss.isfinite():
                return 1e10, np.zeros_like(x)
            z = step * x / width
            return loss.item() + z @ z / 2, step * (torch.autograd.grad(loss, vector)[0].numpy() + z / width)

        start, bounds = (form.flatten(form.values) - centre) / step, np.stack([-reach, reach], 1) / step[:, None]
        options = {"maxiter": 30, "gtol": 0.03, "ftol": 0}
        result = minimize(objective, start.clip(*bounds.T), jac=True, method="L-BFGS-B", bounds=bounds, options=options)
        return replace(form.at(centre + step * result.x), loss=result.fun)
