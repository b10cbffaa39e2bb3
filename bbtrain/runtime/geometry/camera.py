"""A calibrated camera: OpenCV's pinhole, radial-tangential and fisheye models.

The lens is written once for numpy and torch alike: with `xp=torch` the same lines are differentiable.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..errors import InputError

Array = Any  # A numpy array, or a tensor where `xp` is torch.

MOST_COEFFICIENTS = {"none": 0, "radtan": 12, "equidistant": 4}
NEWTON_STEPS = 30
TINY = 1e-12


@dataclass(frozen=True)
class Camera:
    """x is right, y down and z forward; the centre of the top left pixel is (0, 0).

    `distortion` is in OpenCV's order: k1 k2 p1 p2 k3 k4 k5 k6 s1 s2 s3 s4 for `radtan`, and k1 to k4 for
    `equidistant`. Trailing zeros may be left out.
    """

    width: int | None
    height: int | None
    fx: float
    fy: float
    cx: float
    cy: float
    model: Literal["none", "radtan", "equidistant"] = "none"
    distortion: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        numbers = [self.fx, self.fy, self.cx, self.cy, *self.distortion]
        if not np.isfinite(numbers).all() or min(self.fx, self.fy) <= 0:
            raise InputError("the focal lengths must be positive and every value finite; calibrate again")
        if any(self.distortion[MOST_COEFFICIENTS[self.model] :]):
            raise InputError(
                f"the lens model {self.model} takes at most {MOST_COEFFICIENTS[self.model]} distortion "
                "coefficients; calibrate with a simpler model"
            )

    @property
    def matrix(self) -> np.ndarray:
        return np.array([[self.fx, 0, self.cx], [0, self.fy, self.cy], [0, 0, 1.0]])

    @property
    def size(self) -> tuple[int, int]:
        """Width and height in pixels."""
        if self.width is None or self.height is None:
            raise InputError("the calibration names no image size; add image_width and image_height to it")
        return self.width, self.height

    @property
    def fov(self) -> float:
        """Degrees from the left edge to the right."""
        left, right = self.unproject(np.array([[-0.5, self.cy], [self.size[0] - 0.5, self.cy]]))
        return float(np.degrees(np.arccos(left[2]) + np.arccos(right[2])))

    def resized(self, width: int, height: int) -> "Camera":
        """The camera of the same picture at another size. One without a size just takes this one."""
        across, down = width / (self.width or width), height / (self.height or height)
        cx, cy = (self.cx + 0.5) * across - 0.5, (self.cy + 0.5) * down - 0.5
        return replace(self, width=width, height=height, fx=self.fx * across, fy=self.fy * down, cx=cx, cy=cy)

    def project(self, points: Array, xp: Any = np) -> Array:
        """Pixels [..., 2] of points [..., 3] in the camera frame. They mean something only `in_field`."""
        x, y, z = points[..., 0], points[..., 1], points[..., 2]
        if self.model == "equidistant":
            radius = xp.sqrt(x * x + y * y + TINY**2)
            scale = xp.arctan2(radius, z) / radius
        else:
            scale = 1 / xp.clip(z, TINY, None)
        x, y = self._distort(x * scale, y * scale)
        return xp.stack([x * self.fx + self.cx, y * self.fy + self.cy], -1)

    def unproject(self, pixels: Array, xp: Any = np) -> Array:
        """Unit rays [..., 3] of pixels [..., 2]. A pixel that no ray reaches gets one at the field's rim."""
        x, y = self._undistort((pixels[..., 0] - self.cx) / self.fx, (pixels[..., 1] - self.cy) / self.fy, xp)
        if self.model == "equidistant":
            angle = xp.sqrt(x * x + y * y + TINY**2)
            scale = xp.sin(angle) / angle
            return xp.stack([x * scale, y * scale, xp.cos(angle)], -1)
        scale = (x * x + y * y + 1) ** -0.5
        return xp.stack([x * scale, y * scale, scale], -1)

    def in_field(self, points: np.ndarray) -> np.ndarray:
        """Whether points are in front, and inside the cone in which the lens model does not fold back."""
        return points[..., 2] > np.cos(self._field_angle) * np.linalg.norm(points, axis=-1)

    def contains(self, pixels: np.ndarray) -> np.ndarray:
        return ((pixels >= -0.5) & (pixels <= np.array(self.size) - 0.5)).all(-1)

    def sightings(self, corners: Array, sigma: Array, xp: Any = np) -> tuple[Array, Array]:
        """Corner pixels [..., 2] and their standard deviations, freed of the lens.

        Returns unit rays [..., 3] and weights [..., 2, 3]: for a unit vector near a ray, weights @ vector
        is its distance from the corner along each image axis, in standard deviations.
        """
        rays, step = self.unproject(corners, xp), 1e-5
        offsets = step * xp.eye(3, dtype=rays.dtype, **({} if xp is np else {"device": rays.device}))
        ahead, behind = (self.project(rays[..., None, :] + sign * offsets, xp) for sign in (1, -1))
        slope = (ahead - behind).swapaxes(-1, -2) / (2 * step)
        # Moving along the ray moves no pixel; rounding must not say otherwise.
        slope = slope - (slope @ rays[..., None]) * rays[..., None, :]
        return rays, slope / sigma[..., None]

    @cached_property
    def _coefficients(self) -> tuple[float, ...]:
        return (*self.distortion, *[0.0] * 12)[:12]

    def _radial_factor(self, squared: Array) -> Array:
        k = self._coefficients
        if self.model == "equidistant":
            return 1 + squared * (k[0] + squared * (k[1] + squared * (k[2] + squared * k[3])))
        factor = 1 + squared * (k[0] + squared * (k[1] + squared * k[4]))
        return factor / (1 + squared * (k[5] + squared * (k[6] + squared * k[7]))) if any(k[5:8]) else factor

    def _distort(self, x: Array, y: Array) -> tuple[Array, Array]:
        if not any(self.distortion):
            return x, y
        squared = x * x + y * y
        factor = self._radial_factor(squared)
        if self.model == "equidistant":
            return x * factor, y * factor
        (p1, p2), prism = self._coefficients[2:4], self._coefficients[8:]
        factor = factor + 2 * (p1 * y + p2 * x)
        x, y = x * factor + p2 * squared, y * factor + p1 * squared
        if any(prism):
            return x + squared * (prism[0] + squared * prism[1]), y + squared * (
                prism[2] + squared * prism[3]
            )
        return x, y

    def _undistort(self, seen_x: Array, seen_y: Array, xp: Any) -> tuple[Array, Array]:
        """Newton's method with the radial terms' Jacobian, kept inside the field."""
        if not any(self.distortion):
            return seen_x, seen_y
        rim = self._field_angle if self.model == "equidistant" else float(np.tan(self._field_angle))
        x, y, step = seen_x * 0, seen_y * 0, 1e-6
        for count in range(NEWTON_STEPS):
            now_x, now_y = self._distort(x, y)
            miss_x, miss_y, squared = seen_x - now_x, seen_y - now_y, x * x + y * y
            if (count > 3 or xp is np) and not (abs(miss_x) + abs(miss_y) > TINY).any():
                break
            factor = self._radial_factor(squared)
            bend = 2 * (self._radial_factor(squared + step) - factor) / step
            along = bend * (x * miss_x + y * miss_y) / (factor + bend * squared)
            x, y = x + (miss_x - along * x) / factor, y + (miss_y - along * y) / factor
            shrink = xp.clip((x * x + y * y) / rim**2, 1.0, None) ** -0.5
            x, y = x * shrink, y * shrink
        return x, y

    @cached_property
    def _field_angle(self) -> float:
        """The angle from the axis up to which the image radius keeps growing."""
        angles = np.radians(np.arange(0, 89.55, 0.1))
        radius = angles if self.model == "equidistant" else np.tan(angles)
        with np.errstate(all="ignore"):
            folds = ~(np.diff(radius * self._radial_factor(radius**2)) > 0)
        return float(angles[max(folds.argmax() - 1, 1)] if folds.any() else angles[-1])


class FieldOfView(Camera):
    """An ideal lens that awaits its frames' size. Until it is `resized`, its focal length is in widths."""

    @classmethod
    def of(cls, degrees: float) -> "FieldOfView":
        if not 0.1 <= degrees <= 170:
            raise InputError(
                f"fov is {degrees:g}; give the degrees from the left edge to the right, 0.1 to 170"
            )
        focal = 0.5 / float(np.tan(np.radians(degrees) / 2))
        return cls(None, None, focal, focal, 0.0, 0.0)

    def resized(self, width: int, height: int) -> Camera:
        return Camera(width, height, self.fx * width, self.fx * width, (width - 1) / 2, (height - 1) / 2)
