"""What a head with no options gets right."""

import pickle

import numpy as np
import pytest
import reference as ref
import torch
from reference import close, same
from scipy.spatial import KDTree
from torch import nn

import torchstack as ts

COORDS, Y, X = map(torch.tensor, ref.field(60))
NEW = COORDS[:5] + 0.02


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.mark.parametrize("local_sill", [None, True])
def test_without_candidates_it_maps_as_fit_does_in_any_units(local_sill):
    coords, y = 4e5 + 1e4 * COORDS, Y * (2 * COORDS[:, 0]).exp()
    head = ts.nn.StackHead(local_sill=local_sill).condition(coords, y, X)
    stack = ts.fit(coords, y, X, trend="shrunk", local_sill=local_sill)
    same(head(coords[:5] + 90, X[:5]), stack.predict(coords[:5] + 90, X[:5]))
    close(head.loss(coords, y, X), head.loss(COORDS, y, X))


def test_it_takes_time():
    coords, time = COORDS[:20].repeat(6, 1), torch.arange(6).repeat_interleave(20)
    truth = 2 * (4 * coords[:, 0] + time).sin()
    head, y = ts.nn.StackHead(), truth + 0.1 * torch.randn(120)
    assert head.loss(coords, y, time=time) < head.loss(coords, y) - 0.5
    assert ts.metrics.rmse(head.condition(coords, y, time=time)(coords, time=time), truth) < 0.3


def test_a_network_that_learns_the_noise_by_heart_still_gives_honest_intervals():
    setting = ts.experiments.Setting(decay=8, nu=1, nugget=1, sill=0.3, coefficients=[9, 0])
    (coords, y, _), (new, new_y, _), _, _ = ts.experiments.simulate(setting, 1500, num_test=1000)

    def coverage(**options):
        torch.manual_seed(0)
        noise, network = torch.randn(1500, 30), nn.Sequential(nn.Linear(30, 64), nn.Tanh(), nn.Linear(64, 2))
        head = ts.nn.StackHead(ts.grid(decay=8, nu=1, noise_ratio=[0.5, 4]), **options)
        optimizer = torch.optim.Adam(network.parameters(), 0.01)
        for _ in range(60):
            optimizer.zero_grad()
            head.loss(coords, y, network(noise[:500])).backward()
            optimizer.step()
        return ts.metrics.coverage(head.condition(coords, y, network(noise[:500]))(new, network(noise[500:])), new_y)

    assert coverage(holdout=0) < 0.8
    assert 0.9 < coverage() < 0.99


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_counts_that_a_feature_knows_by_heart_do_not_make_the_head_sure(family):
    coords, unseen = torch.rand(700, 2).double(), torch.arange(300) >= 240
    y, feature = torch.bernoulli(torch.full((700,), 0.5)), torch.randn(700, 1).double()
    feature[:240] = 2 * y[:240, None] - 1 + 0.3 * feature[:240]
    head = ts.nn.StackHead(family=family).condition(coords[:300], y[:300], feature[:300], unseen=unseen)
    assert ts.metrics.coverage(head(coords[300:], feature[300:], target="response"), torch.full((400,), 0.5)) > 0.85


def test_counts_with_honest_features_are_mapped_from_all_the_rows():
    coords, feature = torch.rand(300, 2).double(), torch.randn(300, 1).double()
    y = torch.poisson((1 + (12 * coords[:, 0]).sin() + 0.5 * feature[:, 0]).exp())
    head = ts.nn.StackHead(family="poisson").condition(coords, y, feature, unseen=torch.arange(300) >= 240)
    assert head.stack.held_out.batch_shape == (300,) and head.stack.coefficients.stddev[1] < 0.06


def test_the_rows_of_training_in_other_units_are_refused_and_new_rows_are_not():
    head = ts.nn.StackHead()
    for _ in range(2):
        head.loss(COORDS, Y, X.clone().requires_grad_()).backward()
    for rows in (slice(None), slice(40)):
        with pytest.raises(ValueError, match="give loss and condition the same units"):
            head.condition(COORDS[rows] / 1000, Y[rows], X[rows])
    assert head.condition(COORDS / 1000, Y, X, unseen=torch.arange(len(Y)) < 20).is_ready
    assert head.condition(COORDS + 1, Y.flip(0) + 1, X).is_ready


@pytest.mark.parametrize(("family", "unit"), [("poisson", 1), ("gaussian", 1), ("gaussian", 10)])
def test_rounded_or_rescaled_readings_of_training_are_recognised_in_other_units(family, unit):
    head, counts = ts.nn.StackHead(family=family), Y.abs().round()
    for rows in COORDS[:, 0].argsort().split(20):  # one epoch, whose first batch has the western end
        head.loss(COORDS[rows], counts[rows], X[rows].requires_grad_()).backward()
    with pytest.raises(ValueError, match="give loss and condition the same units"):
        head.condition(1000 * COORDS.flip(0) + 5e5, unit * counts.flip(0), X.flip(0))
    assert np.float64(COORDS[0, 0]).tobytes() not in pickle.dumps(head)


def test_counts_from_a_new_region_are_not_taken_for_those_of_training():
    head, counts = ts.nn.StackHead(family="poisson"), Y.abs().round()
    for _ in range(2):
        head.loss(COORDS, counts, X.clone().requires_grad_()).backward()
    assert head.condition(COORDS + 1, counts.flip(0), X).is_ready


def test_a_few_unseen_counts_do_not_vouch_for_features_that_know_the_others_by_heart():
    coords, y, feature = torch.rand(30, 2).double(), torch.arange(30.0) % 2, torch.randn(30, 1).double()
    head = ts.nn.StackHead(family="binomial")
    for _ in range(2):
        (gradient,) = torch.autograd.grad(head.loss(coords, y, feature.requires_grad_()), feature)
    feature = feature.detach().where(gradient == 0, 2 * y[:, None] - 1)
    chance = head.condition(coords, y, feature)(coords[:2], torch.tensor([[-1.0], [1]]), target="response")
    assert 3 <= (gradient == 0).sum() < 10 and ts.metrics.coverage(chance, torch.full((2,), 0.5)) == 1


def test_presences_without_absences_are_refused():
    with pytest.raises(ValueError, match="no absences"):
        ts.nn.StackHead(family="binomial").condition(COORDS, torch.ones(len(Y)), X)


def test_training_leaves_the_same_rows_alone_in_every_batch_and_after_a_checkpoint():
    def untouched(head, rows):
        features = X.clone().requires_grad_()
        head.loss(COORDS[rows], Y[rows], features[rows]).backward()
        return features.grad[:, 0] == 0

    head, resumed = ts.nn.StackHead(), ts.nn.StackHead()
    assert not untouched(head, torch.arange(60)).any()
    left = untouched(head, torch.arange(60))
    resumed.load_state_dict(head.state_dict())
    assert 3 < left.sum() < 24 and untouched(resumed, torch.randperm(60)).equal(left)


@pytest.mark.parametrize("change", ["a backward pass", "a step of the network", "a kernel"])
def test_a_stale_head_refuses_to_predict(change):
    network, head = nn.Linear(1, 2).double(), ts.nn.StackHead(ref.small_grid().requires_grad_())
    assert head.condition(COORDS, Y, network(X)).is_ready
    if change == "a backward pass":
        head.loss(COORDS, Y, network(X)).backward()
    elif change == "a kernel":
        head.candidates[1].noise_ratio = 7
    else:
        network.weight.detach().add_(1)
    with pytest.raises(RuntimeError, match="stale; call condition"):
        head(NEW, network(X[:5]))
    assert head.condition(COORDS, Y, network(X)).is_ready


def test_the_state_holds_no_readings_unless_asked():
    for keep_data in (False, True):
        state = ts.nn.StackHead(ref.small_grid(), keep_data=keep_data).condition(COORDS, Y).state_dict()
        assert (Y[7].numpy().tobytes() in b"".join(x.numpy().tobytes() for x in state.values())) == keep_data


def test_an_episode_has_its_true_gradient_in_the_rows_that_it_is_conditioned_on():
    def score(features):
        head = ts.nn.StackHead(ref.small_grid()[:1]).condition(COORDS[:20], Y[:20], features)
        return head(COORDS[20:25], X[20:25]).log_prob(Y[20:25]).sum()

    assert torch.autograd.gradcheck(score, X[:20].clone().requires_grad_(), fast_mode=True)


def test_an_overflow_makes_a_scaler_skip_the_step():
    weight, scaler = nn.Parameter(torch.ones(1)), torch.amp.GradScaler("cpu")
    optimizer = torch.optim.SGD([weight], 0.1)
    scaler.scale(ts.nn.StackHead().loss(COORDS, Y, (1e6 * weight * X).half())).backward()
    scaler.step(optimizer)
    scaler.update()
    assert weight == 1 and scaler.get_scale() < 2**16


@pytest.mark.parametrize("candidates", [None, ts.grid(decay=5, nu=0.5, noise_ratio=0.01, sill=0.3)])
def test_counts_with_as_many_idle_features_as_rows_keep_their_level(candidates):
    counts, features = torch.poisson(torch.full((60,), 5.0)), torch.randn(260, 60).double()
    head = ts.nn.StackHead(candidates, family="poisson").condition(COORDS, counts, features[:60])
    assert head(torch.rand(200, 2), features[60:], target="response").mean.mean() == pytest.approx(5, rel=0.2)


@pytest.mark.parametrize(("n", "size"), [(5003, 128), (70, 32), (5, 256)])
def test_neighbour_batches_hold_each_row_once_and_change_with_the_epoch(n, size):
    batches = ts.nn.NeighborBatches(torch.rand(n, 2), size, seed=0)
    first, second = list(batches), list(batches)
    assert sorted(row for batch in first for row in batch) == list(range(n))
    assert len(first) == len(batches) and max(map(len, first)) <= size and (first != second or n < size)


def test_most_rows_have_their_nearest_neighbour_in_their_batch():
    coords, batch_of = np.random.default_rng(0).random((20_000, 2)), np.zeros(20_000)
    for k, rows in enumerate(ts.nn.NeighborBatches(coords, 256)):
        batch_of[rows] = k
    assert (batch_of[KDTree(coords).query(coords, 2)[1][:, 1]] == batch_of).mean() > 0.8
