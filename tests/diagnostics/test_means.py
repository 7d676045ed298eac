import numpy as np
import pytest

import torchstack as ts


def test_student_noise_on_skewed_values_says_how_far_its_means_are_off():
    rng = np.random.default_rng(0)
    coords, y = rng.random((300, 2)), rng.exponential(size=300)
    with pytest.warns(UserWarning, match=f"held-out means average 0.[678].* the data's mean is {y.mean():.3g}"):
        stack = ts.fit(coords, y, family="student")
    assert stack.predict(coords + 0.01).mean.mean() < 0.88 * y.mean()
