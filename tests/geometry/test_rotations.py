import numpy as np
from scipy.spatial.transform import Rotation

from gasfm_cli.geometry import rotations as so3
from tests.scenes import cloud


def test_rotation_maps_agree_with_scipy():
    vectors = cloud(50)
    rotations = Rotation.from_rotvec(vectors)
    np.testing.assert_allclose(so3.exp(vectors), rotations.as_matrix(), atol=1e-12)
    np.testing.assert_allclose(so3.log(rotations.as_matrix()), vectors, atol=1e-12)
    np.testing.assert_allclose(
        so3.from_quaternions(3 * rotations.as_quat(scalar_first=True)), rotations.as_matrix(), atol=1e-12
    )
