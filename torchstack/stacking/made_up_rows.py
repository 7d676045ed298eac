"""Shrink the weights of proposals towards equal ones.

Proposals are fitted to the rows that then score them, so stacking alone would favour the most flexible. So each that
may really be the best gets made-up rows that it alone predicts. They amount to a Dirichlet prior on the weights, as
Yao, Vehtari, Simpson and Gelman (2018) suggest for small samples.
"""

import torch
from torch import Tensor

_MADE_UP = 2  # rows for each contender
_RULED_OUT = 30  # in log score


def find_contenders(log_scores: Tensor, parameters: Tensor, shrunk_columns: int) -> Tensor | None:
    """A mask of the proposals that may really be the best, or None if only the leader may.

    The held-out scores are ``[n, G]`` or ``[n, q, G]``. Each of the fitted `parameters` ``[G]``, and each
    column whose prior was fitted, may have gained the leader one. A contender trails by less. A proposal that was
    never fitted stands for what the rows can hardly rule out, and may trail by much more.
    """
    totals = log_scores.detach().sum(0).reshape(-1, len(parameters)).mean(0)
    contenders = totals.max() - totals <= parameters.max() + shrunk_columns + _RULED_OUT * (parameters == 0)
    return contenders if contenders.sum() > 1 else None


def may_have_weight(log_scores: Tensor, contenders: Tensor | None) -> Tensor:
    """A mask of the contenders, or else the leader; and of any proposal that would improve their even mixture."""
    table = log_scores.detach().flatten(0, -2)
    best = table.sum(0) == table.sum(0).max() if contenders is None else contenders
    mixture = table.where(best, -torch.inf).logsumexp(1, keepdim=True) - best.sum().log()
    return best | ((table - mixture).exp().nanmean(0) > 1)


def with_made_up_densities(log_scores: Tensor, contenders: Tensor | None) -> Tensor:
    """As one table. Its columns are the candidates, or as many variants of each."""
    table = log_scores.flatten(0, -2)
    if contenders is None:
        return table
    alone = torch.eye(len(contenders), dtype=table.dtype, device=table.device)[contenders].log_()
    alone = alone.repeat_interleave(table.shape[1] // len(contenders), 1)
    return torch.cat([table, alone.repeat(_MADE_UP * len(table) // len(log_scores), 1)])


def with_made_up_errors(errors: Tensor, contenders: Tensor) -> Tensor:
    """Likewise for stacking means: a ridge that has the curvature of that prior at equal weights."""
    table, share = errors.flatten(0, -2), contenders.to(errors) / contenders.sum()
    variance = table.square().mean(0).amin().clamp_min(torch.finfo(table.dtype).tiny)
    size = contenders.sum() * (_MADE_UP * len(table) / len(errors) * variance).sqrt()
    return torch.cat([table, size * (torch.ones_like(share).diag() - share[:, None])[contenders]])
