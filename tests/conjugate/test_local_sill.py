from functools import partial

import numpy as np
import pytest
import reference as ref
import torch
from matplotlib.cbook import get_sample_data
from reference import close, same
from scipy import stats
from scipy.spatial.distance import cdist

import torchstack as ts
from torchstack import stacking
from torchstack.api import read_job
from torchstack.conjugate import LocalScorer
from torchstack.inputs import Request

MODEL, CORRELATION = ts.ConjugateGP(ts.Matern(1.5, decay=9), 0.1), partial(ref.matern, decay=9, nu=1.5)
both_solvers = pytest.mark.parametrize("solver", ref.SOLVERS, ids=repr)


def uneven(n, seed=0):
    """A field that is far rougher in the east."""
    coords, y, X = ref.field(n, seed=seed)
    return coords, (y - 1 - 2 * X[:, 0]) * np.exp(4 * coords[:, 0] - 2) + X[:, 0], X


COORDS, Y, X = uneven(130)
NOISE = np.random.default_rng(1).uniform(0.5, 2, 130)
FOLDS = {"loo": np.arange(130), "random": np.arange(130) % 5, "blocks": ts.block_folds(COORDS, 20).numpy()}


def variants(y=Y, coords=COORDS, **options):
    request = Request(coords=coords, y=y, X=X, candidates=[MODEL], prior=ref.PRIOR, local_sill=True, **options)
    scored = stacking.score_candidates(stacking.pose(read_job(request)))
    scorer = LocalScorer(scored.problem, scored.candidates, scored.scores, [0])
    return scorer.variants, scorer.held_out(scorer.variants, torch.arange(len(y))).each()


def stored_variants(stack):
    return [ref.stored(stack, f"local_sill/{name}") for name in ("candidate", "neighbors", "strength")]


def literal(target, new_X, new_noise, known, k, strength):
    """The t's df, location and scale at one target, from the `known` rows alone."""
    design, kept = ref.with_ones(X), np.flatnonzero(known)
    df, loc, scale, rate = ref.lemma(
        COORDS[kept],
        Y[kept],
        design[kept],
        target,
        ref.with_ones(new_X),
        CORRELATION,
        0.1,
        ref.PRIOR,
        NOISE[kept],
        new_noise,
    )
    if k == 0:
        return df, loc[-1], scale[-1, -1] ** 0.5
    K, residual, sill = CORRELATION(COORDS, COORDS) + 0.1 * np.diag(NOISE), Y - design @ loc[:2], 2 * rate / df
    distance = cdist(target, COORDS[kept])[0]
    edge, weight, total = np.sort(distance)[min(k, len(kept) - 1)], strength, strength * sill
    square = strength
    for j, d in zip(kept[distance < edge], distance[distance < edge], strict=True):
        near = [i for i in np.argsort(cdist(COORDS[[j]], COORDS)[0])[1:13] if known[i]]
        a, w = np.linalg.solve(K[np.ix_(near, near)], K[near, j]), (1 - (d / edge) ** 2) ** 2
        square += w**2
        weight, total = weight + w, total + w * (residual[j] - a @ residual[near]) ** 2 / (K[j, j] - a @ K[near, j])
    return max(weight**2 / square + 2, 4), loc[-1], (scale[-1, -1] / sill * total / weight) ** 0.5


@pytest.mark.parametrize("folds", FOLDS)
def test_each_variants_held_out_prediction_is_the_formula_on_the_other_folds(folds):
    labels = FOLDS[folds]
    table, held_out = variants(folds=labels, relative_noise=NOISE)
    for i in (0, 77):
        for c, (k, strength) in enumerate(zip(table.neighbors.tolist(), table.strength.tolist(), strict=True)):
            expected = literal(COORDS[[i]], X[[i]], NOISE[[i]], labels != labels[i], k, strength)
            close([held_out.df[i, c], held_out.loc[i, c], held_out.scale[i, c]], expected)


def test_a_prediction_is_the_formula_and_a_candidates_weight_is_that_of_its_variants():
    stack = ts.fit(COORDS, Y, X, candidates=[MODEL], prior=ref.PRIOR, relative_noise=NOISE, local_sill=True)
    target, (_, sizes, strengths) = np.array([[0.3, 0.6]]), stored_variants(stack)
    parts = [literal(target, X[:1], [3], Y == Y, k, s) for k, s in zip(sizes.tolist(), strengths.tolist(), strict=True)]
    expected = stats.t(*np.transpose(parts)).cdf(0.4) @ ref.stored(stack, "local_sill/weights").numpy()
    close(stack.predict(target, X[:1], relative_noise=3).cdf(0.4), [expected])
    close(stack.weights, [1])
    assert sizes.any() and "Local sill (weight" in str(stack)


@pytest.mark.parametrize("folds", [*FOLDS, "stations"])
def test_changing_an_outcome_leaves_every_variants_prediction_of_it_unchanged(folds):
    labels = FOLDS.get(folds, np.arange(130) % 90)
    options = {"folds": labels, "coords": COORDS[labels] if folds == "stations" else COORDS}
    before = variants(**options)[1]
    for i in (3, 50):
        fold = labels == labels[i]
        after = variants(Y + 3 * fold, **options)[1]
        for name in ("df", "loc", "scale"):
            close(getattr(after, name)[fold], getattr(before, name)[fold])
        assert (after.scale - before.scale)[~fold].abs().amax(0).min() > 1e-3


@both_solvers
def test_joint_draws_have_the_marginals_of_predict(solver):
    solver = solver if solver == ts.Exact() else ts.Vecchia()
    stack, targets = (
        ts.fit(COORDS, Y, X, trend="linear", solver=solver),
        np.array([[0.05, 0.5], [0.06, 0.5], [0.95, 0.5], [1.3, 0.2]]),
    )
    draws = stack.sample(20_000, targets, X[:4], relative_noise=2, seed=0)
    signal = draws.coefficients @ torch.tensor(ref.with_ones(X[:4])).mT + draws.latent
    for values, marginal in [
        (draws.outcome, stack.predict(targets, X[:4], relative_noise=2)),
        (signal, stack.predict(targets, X[:4], target="signal")),
        (draws.latent, stack.predict(targets, target="latent")),
        (draws.coefficients, stack.coefficients),
    ]:
        assert stats.kstest(marginal.cdf(values), "uniform").pvalue.min() > 1e-4
    assert signal[:, 2].std() > 3 * signal[:, 0].std() and np.corrcoef(signal[:, :2].T)[0, 1] > 0.7
    assert stack.sample(2, targets[:0], X[:0]).outcome.shape == (2, 0) and stack.predict(
        targets[:0], X[:0]
    ).mean.shape == (0,)


def test_the_map_of_standard_deviations_is_continuous():
    stack = ts.fit(COORDS, Y)
    steps = [
        stack.predict(np.c_[np.linspace(-0.2, 1.2, m), np.full(m, 0.5)]).stddev.diff().abs().max()
        for m in (2001, 20_001)
    ]
    assert steps[1] < steps[0] / 8  # a jump would not shrink with the spacing


@both_solvers
@pytest.mark.parametrize("folds", [None, 5, "blocks", "gaps"])
def test_it_improves_an_uneven_field_with_every_solver_and_kind_of_folds(solver, folds):
    coords, y, x = uneven(700)
    folds = {"blocks": ts.block_folds(coords[:300], 30), "gaps": ts.gap_folds(coords[:300], coords[300:])}.get(
        folds, folds
    )
    options = {"candidates": ref.small_grid(), "solver": solver, "folds": folds}
    local, plain = (ts.fit(coords[:300], y[:300], x[:300], local_sill=on, **options) for on in (True, None))
    scores = [stack.predict(coords[300:], x[300:]).log_prob(y[300:]).mean() for stack in (local, plain)]
    assert scores[0] > scores[1] + 0.1 and "Local sill" not in str(plain)


def test_stacked_means_keep_their_weights_and_their_map():
    local, plain = (ts.fit(COORDS, Y, X, method="means", local_sill=on) for on in (None, False))
    close(local.weights, plain.weights, 0)
    close(local.predict(COORDS + 0.01, X).mean, plain.predict(COORDS + 0.01, X).mean)
    assert local.held_out.log_prob(Y).mean() > plain.held_out.log_prob(Y).mean() + 0.1


def test_on_large_data_a_subset_sets_the_weights_and_every_row_is_held_out(monkeypatch):
    table, held_out = variants()
    monkeypatch.setattr(stacking.weighing, "_WEIGHING_ROWS", 60)
    stack = ts.fit(COORDS, Y, X, candidates=[MODEL], prior=ref.PRIOR, local_sill=True)
    rows = [np.column_stack(x).tolist() for x in (table, stored_variants(stack))]
    used = [rows[0].index(row) for row in rows[1]]
    close(stack.held_out.cdf(Y), held_out.cdf(Y[:, None])[:, used] @ ref.stored(stack, "local_sill/weights"))


def test_gradients_flow_through_it():
    def run(coords, y, decay):
        candidates = ts.grid(decay=decay, nu=1.5, noise_ratio=0.1)
        stack = ts.fit(coords[:40], y, candidates=candidates, local_sill=True, folds=4)
        assert ref.has_local_sill(stack)
        return stack.predict(coords[40:]).log_prob(0.3)

    inputs = [torch.tensor(x, dtype=torch.float64, requires_grad=True) for x in (COORDS[:43], (Y - X[:, 0])[:40], 9.0)]
    assert torch.autograd.gradcheck(run, inputs, fast_mode=True)


def test_it_survives_saving_and_float32(tmp_path):
    stack = ts.fit(COORDS, Y, X)
    stack.save(tmp_path / "stack")
    expected = stack.predict(COORDS + 0.01, X)
    same(ts.load(tmp_path / "stack").predict(COORDS + 0.01, X), expected, 1e-12)
    same(stack.to(torch.float32).predict(COORDS + 0.01, X), expected, 2e-3)
    same(ts.fit(COORDS, Y, X, dtype=torch.float32).predict(COORDS + 0.01, X), expected, 1e-2)


def test_intervals_cover_both_the_plains_and_the_mountains():
    height = get_sample_data("topobathy.npz")["topo"].astype(float)
    cells, y = np.indices(height.shape).reshape(2, -1).T, height.ravel()
    roughness = np.lib.stride_tricks.sliding_window_view(np.pad(height, 2, "edge"), (5, 5)).std((2, 3)).ravel()
    covered = []
    for seen in (np.random.default_rng(seed).permutation(len(y)) < 1000 for seed in range(5)):
        prediction, thirds = (
            ts.fit(cells[seen], y[seen]).predict(cells[~seen]),
            np.array_split(np.argsort(roughness[~seen]), 3),
        )
        covered.append([ts.metrics.coverage(prediction[third], y[~seen][third]) for third in thirds])
    assert all(0.9 <= coverage <= 0.99 for coverage in np.mean(covered, 0))


def test_with_fixed_sills_a_candidate_without_weight_changes_nothing():
    coords, y, X = ref.field(60)
    y = y * np.exp(3 * coords[:, 0])
    useless, good = ts.grid(decay=5, nu=0.5, noise_ratio=0.3, sill=[1e9, y.var()])
    both, alone = (ts.fit(coords, y, X, candidates=models, local_sill=True) for models in ([useless, good], [good]))
    assert both.weights[0] == 0 and ref.has_local_sill(both)
    ref.same(both.predict(coords + 0.02, X), alone.predict(coords + 0.02, X))
