import pytest
import torch

from gasfm_cli.geometry.unprojection import unproject
from gasfm_cli.network.batch import as_tensor, make_batch
from gasfm_cli.network.config import NetworkConfig
from gasfm_cli.network.features import features_of, image_plane
from gasfm_cli.network.heads import Prediction
from gasfm_cli.network.losses import reprojection_loss
from tests.network.networks import CPU
from tests.scenes import arc, cloud, observe


def test_loss_has_the_depth_hinge_and_unit_gradients():
    rays = unproject(observe(arc(2), cloud(3)))
    graph, observed = (
        make_batch([features_of(rays, NetworkConfig())], CPU).graph,
        as_tensor([image_plane(rays.rays)], CPU),
    )
    cameras, points = torch.eye(3, 4).repeat(2, 1, 1), torch.tensor([[1, 2, 5.0], [1, 0, 1e-3], [0, 0, -2]])
    same = observed[::2].repeat_interleave(2, dim=0)  # both views see each point alike, so its two gradients add up
    expected = ((points[:2, :2] / points[:2, 2:] - observed[:4:2]).norm(dim=1).sum() + 2.0001) / 3
    gradients = []
    for normalize in (False, True):
        leaf = points.clone().requires_grad_()
        loss = reprojection_loss(Prediction(cameras, leaf), graph, same, normalize)
        loss.backward()
        gradients.append(leaf.grad)
        assert loss.item() == pytest.approx(expected.item())
    torch.testing.assert_close(gradients[1][:2], torch.nn.functional.normalize(gradients[0][:2]) * 2 / 4)
    torch.testing.assert_close(gradients[1][2], torch.tensor([0, 0, -2 / 6]))
