import numpy as np
import pytest

from gasfm_cli.optim.bundle.covariance import draw_pose_errors
from gasfm_cli.optim.bundle.solver import BundleOptions
from tests.optim.problems import strip


def test_uncertainty_grows_with_the_root_of_the_length():
    sigmas = []
    for num_views in (125, 2000):
        bundle, truth = strip(num_views, 0)
        turns = draw_pose_errors(bundle, truth, BundleOptions(), 60)[:, :, :3]
        sigmas.append(np.sqrt(np.square(turns[:, -10] - turns[:, 10]).mean()))
    assert sigmas[1] / sigmas[0] == pytest.approx((1980 / 105) ** 0.5, rel=0.25)
