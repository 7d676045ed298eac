"""Release 2 continued its transforms beyond the data: as a straight line above, and as a logarithm below.

That gave wrong quantiles there. With those transforms put back, all else must still agree with its pinned results.
"""

import pytest
import torch

from torchstack.distributions import Link, Log, Mixture, Power, ScaledMixture


def log_to_model(self, y):
    return y.clamp_max(self.high).log() + (y / self.high - 1).relu()


def log_from_model(self, z):
    return z.clamp_max(self.high.log()).exp() * (1 + (z - self.high.log()).relu())


def power_to_model(self, y):
    growth = torch.expm1(self._divisor * (y.clamp(self.low, self.high) / self.centre).log())
    beyond = (y / self.high - 1).relu() + (y / self.low).clamp_max(1).log()
    return self.centre.log() + growth / self._divisor + (1 + growth) * beyond


def power_from_model(self, z):
    inner = z.clamp(self.to_model(self.low), self.to_model(self.high))
    growth = self._divisor * (inner - self.centre.log())
    beyond = (z - inner) / (1 + growth)
    return self.centre * (growth.log1p() / self._divisor + beyond.clamp_max(0)).exp() * (1 + beyond.relu())


def power_log_slope(self, y):
    return self.power * (y.clamp(self.low, self.high) / self.centre).log() - y.clamp_max(self.high).log()


@pytest.fixture
def old_transforms(monkeypatch):
    maps = {
        Log: (log_to_model, log_from_model, lambda self, y: -y.clamp_max(self.high).log(), Link.for_means),
        Power: (power_to_model, power_from_model, power_log_slope, Link.for_means),
    }
    for link, methods in maps.items():
        for name, method in zip(("to_model", "from_model", "log_slope", "for_means"), methods, strict=True):
            monkeypatch.setattr(link, name, method)
    monkeypatch.setattr(ScaledMixture, "_solve", Mixture._solve)  # its own takes `Log` to be a true logarithm
