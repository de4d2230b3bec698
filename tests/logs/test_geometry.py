"""Local coordinates and Euler angles, compared with pymap3d and scipy."""

import numpy as np
import pymap3d
import pytest
from scipy.spatial.transform import Rotation

from netlmi.errors import InputError
from netlmi.logs.geometry import LocalFrame, compute_euler_angle, parse_origin


def test_euler_angles_match_scipy():
    quaternions = np.random.default_rng(0).normal(size=(200, 4))
    x, y, z, w = quaternions.T
    actual = [compute_euler_angle(name, w, x, y, z) for name in ("yaw", "pitch", "roll")]
    assert np.allclose(np.transpose(actual), Rotation.from_quat(quaternions).as_euler("ZYX"))


def test_local_coordinates_ignore_later_altitude():
    frame = LocalFrame()
    before = frame.to_local([48, 48], [11, 12])[:2, 1]
    frame.to_local(48, 11, 500)
    assert frame.to_local(48, 12)[:2] == pytest.approx(before, abs=1e-6)


@pytest.mark.parametrize("text", ["48", "91,0", "48,11,nan", "48;11", "1,2,3,4"])
def test_invalid_origin_is_rejected(text):
    with pytest.raises(InputError, match="the origin must be"):
        parse_origin(text)


@pytest.mark.parametrize("origin", [(48.1, 11.6, 520), (-33.9, -179.99, -20), (89.99, 300, 0)])
def test_local_frame_matches_pymap3d(origin):
    offsets = np.random.default_rng(0).uniform([-1, -1, -100], [0.01, 1, 9000], (50, 3))
    fixes = (origin + offsets).T
    local = LocalFrame(parse_origin(origin)).to_local(*fixes)
    np.testing.assert_allclose(local, pymap3d.geodetic2enu(*fixes, *origin), rtol=0, atol=1e-6)
