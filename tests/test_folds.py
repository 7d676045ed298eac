import numpy as np
import pytest
from scipy import stats
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree

import torchstack as ts


def held_out_distances(coords, labels):
    return np.concatenate([KDTree(coords[labels != f]).query(coords[labels == f])[0] for f in np.unique(labels)])


@pytest.mark.parametrize("k", [2, 5, 16])
def test_blocks_are_balanced_and_do_not_overlap(k):
    coords = np.random.default_rng(0).random((203, 2))
    labels = ts.block_folds(coords, k).numpy()
    assert len(np.bincount(labels)) == k and np.ptp(np.bincount(labels)) <= 1
    for block in (coords[labels == f] for f in range(k)):
        assert ((coords >= block.min(0)) & (coords <= block.max(0))).all(1).sum() == len(block)


@pytest.mark.parametrize("cloud_size", [0, 2, 8])
def test_gap_folds_match_the_targets_distances(cloud_size):
    rng = np.random.default_rng(0)
    clouds = gaussian_filter(rng.normal(size=(150, 150)), cloud_size).ravel()
    cells, hidden = np.indices((150, 150)).reshape(2, -1).T + rng.random((150**2, 2)), clouds > np.quantile(clouds, 0.8)
    coords, targets = cells[~hidden], cells[hidden]
    wanted, found = KDTree(coords).query(targets)[0], held_out_distances(coords, ts.gap_folds(coords, targets).numpy())
    assert stats.ks_2samp(wanted, found).statistic < 0.15
    assert 0.75 < found.mean() / wanted.mean() < 1.33


def test_gap_folds_cope_with_targets_on_the_data_or_far_from_it():
    coords = np.random.default_rng(0).random((64, 2))
    assert len(ts.gap_folds(coords, coords).unique()) == 10
    assert len(ts.gap_folds(coords, coords + 100).unique()) >= 2
    with pytest.raises(ValueError, match="1 target"):
        ts.gap_folds(coords, coords[:0])


def test_blocks_on_the_sphere_join_across_the_date_line():
    labels = ts.block_folds([[179, 0], [-179, 0], [1, 0], [359, 0]], 2, lonlat=True)
    assert labels[0] == labels[1] != labels[2] == labels[3]
