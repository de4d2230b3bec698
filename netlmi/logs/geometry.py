"""Conversion of geodetic positions to local coordinates, and of quaternions to Euler angles.

The functions accept arrays or scalars. The ROS 2 export copies this file, so it uses only Python
3.10, numpy 1.21 and netlmi.errors.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from netlmi.errors import InputError

LOCAL_AXES = ("east", "north", "up")
EULER_ANGLES = ("roll", "pitch", "yaw")

# The ellipsoid of WGS 84.
_SEMI_MAJOR_AXIS = 6_378_137.0  # metres
_FLATTENING = 1 / 298.257223563
_ECCENTRICITY_SQUARED = _FLATTENING * (2 - _FLATTENING)


class Geodetic(NamedTuple):
    """A position in WGS 84."""

    latitude: float  # degrees
    longitude: float  # degrees
    altitude: float  # metres; NaN in an origin, until a fix has one


@dataclass
class LocalFrame:
    """An east-north-up frame in metres, tangent to the WGS 84 ellipsoid at `origin`.

    If `origin` is None, the first converted position becomes the origin.
    """

    origin: Geodetic | None = None
    is_used: bool = False

    def to_local(
        self, latitude: ArrayLike, longitude: ArrayLike, altitude: ArrayLike | None = None
    ) -> Any:
        """Return east, north and up, stacked along the first axis. A NaN `altitude` gives NaN up.

        If `altitude` is None, an unset origin altitude is fixed at 0. Otherwise the horizontal
        scale would change when another source later set the origin's altitude.
        """
        self.is_used = True
        fixes = np.array(
            np.broadcast_arrays(latitude, longitude, np.nan if altitude is None else altitude),
            dtype=float,
        )
        latitudes, longitudes, altitudes = fixes.reshape(3, -1)
        local = np.full((3, len(latitudes)), np.nan)
        has_position = np.isfinite(latitudes) & np.isfinite(longitudes)
        if not has_position.any():
            return local.reshape(fixes.shape)
        has_altitude = has_position & np.isfinite(altitudes)
        if self.origin is None:
            first_index = has_position.argmax()
            self.origin = Geodetic(
                float(latitudes[first_index]), float(longitudes[first_index]), np.nan
            )
        if np.isnan(self.origin.altitude) and has_altitude.any():
            self.origin = self.origin._replace(altitude=float(altitudes[has_altitude.argmax()]))
        if np.isnan(self.origin.altitude) and altitude is None:
            self.origin = self.origin._replace(altitude=0.0)
        origin_altitude = np.nan_to_num(self.origin.altitude)
        heights = np.where(has_altitude, altitudes, origin_altitude)
        origin = self.origin._replace(altitude=origin_altitude)
        local[:, has_position] = _to_enu(
            latitudes[has_position], longitudes[has_position], heights[has_position], origin
        )
        local[2, ~has_altitude] = np.nan
        return local.reshape(fixes.shape)


def _to_enu(latitudes: Any, longitudes: Any, altitudes: Any, origin: Geodetic) -> Any:
    """Return the east, north and up coordinates of the positions relative to `origin`, as rows."""
    angles = np.radians(origin[:2])
    (sin_lat, sin_lon), (cos_lat, cos_lon) = np.sin(angles), np.cos(angles)
    rotation = [
        [-sin_lon, cos_lon, 0],
        [-sin_lat * cos_lon, -sin_lat * sin_lon, cos_lat],
        [cos_lat * cos_lon, cos_lat * sin_lon, sin_lat],
    ]
    return rotation @ (_to_ecef(latitudes, longitudes, altitudes) - _to_ecef(*origin)[:, None])


def _to_ecef(latitude: Any, longitude: Any, altitude: Any) -> Any:
    """Return earth-centred, earth-fixed coordinates in metres."""
    latitude, longitude = np.radians(latitude), np.radians(longitude)
    normal_radius = _SEMI_MAJOR_AXIS / np.sqrt(1 - _ECCENTRICITY_SQUARED * np.sin(latitude) ** 2)
    axis_distance = (normal_radius + altitude) * np.cos(latitude)
    z = (normal_radius * (1 - _ECCENTRICITY_SQUARED) + altitude) * np.sin(latitude)
    return np.array([axis_distance * np.cos(longitude), axis_distance * np.sin(longitude), z])


def parse_origin(value: str | ArrayLike) -> Geodetic:
    """Parse `value`, a string or array LAT,LON[,ALT]. A missing ALT is NaN until the first fix."""
    try:
        numbers = np.array(value.split(",") if isinstance(value, str) else value, dtype=float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    is_position = numbers.shape in ((2,), (3,)) and np.isfinite(numbers).all()
    if not is_position or is_out_of_range(numbers[0], numbers[1]):
        raise InputError(
            "the origin must be a latitude and a longitude in degrees, and optionally an "
            f"altitude in metres, such as 48.137,11.575,520. It is {value!r}."
        )
    return Geodetic(*[*numbers.tolist(), np.nan][:3])


def is_out_of_range(latitude: Any, longitude: Any) -> Any:
    """Return whether `latitude` exceeds ±90 degrees or `longitude` exceeds ±360 degrees."""
    return (abs(latitude) > 90) | (abs(longitude) > 360)


def explain_out_of_range(names: Sequence[str], fix: Sequence[float]) -> str:
    """Return the error message for the columns `names`, whose values `fix` are not degrees."""
    return (
        f"{names[0]} is {fix[0]:.10g} and {names[1]} is {fix[1]:.10g}, which is not a valid "
        "position in degrees. Check their order and their unit: integers often need the "
        "scale 1e-7, and NMEA's ddmm.mmmm must be converted."
    )


def is_zero_position(latitude: Any, longitude: Any) -> Any:
    """Return whether `latitude` and `longitude` are both 0, as before a receiver's first fix."""
    return (latitude == 0) & (longitude == 0)


def compute_euler_angle(name: str, w: Any, x: Any, y: Any, z: Any) -> Any:
    """Compute the angle `name` (roll, pitch or yaw) of a Hamilton quaternion, in radians.

    The rotation order is intrinsic Z-Y-X, as in ROS and PX4. The quaternion (`w`, `x`, `y`, `z`)
    need not be normalised. A zero quaternion gives NaN.
    """
    # Entries of the rotation matrix, each times the squared length.
    r11 = w * w + x * x - y * y - z * z
    r21 = 2 * (w * z + x * y)
    r31 = 2 * (x * z - w * y)
    r32 = 2 * (w * x + y * z)
    r33 = w * w - x * x - y * y + z * z
    if name == "roll":
        angle = np.arctan2(r32, r33)
    elif name == "pitch":
        angle = np.arctan2(-r31, np.hypot(r32, r33))
    else:
        angle = np.arctan2(r21, r11)
    return np.where(w * w + x * x + y * y + z * z > 0, angle, np.nan)
