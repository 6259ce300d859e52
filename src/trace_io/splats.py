"""Gaussian splats as files hold them, in three dimensions, and the surfels that stand for them."""

import logging
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.transform import Rotation

from trace_core.arrays import Array
from trace_core.errors import InputError
from trace_core.surfels import Surfels

#: The spherical harmonic of degree 0: a colour is 0.5 plus this times its coefficient.
HARMONIC = 0.28209479177387814

#: Those of degree 1, in files' order, as rows of factors for a unit direction's x, y and z.
_DEGREE_1 = 0.4886025119029199 * np.array([[0, -1, 0], [0, 0, 1], [-1, 0, 0]], np.float32)
_FLAT = 1e-4  # metres: a splat this thin is flat, however small
_BRIGHTEST = 1e3
_NEIGHBOURS = 12
_CHUNK = 100_000

_log = logging.getLogger(__name__)


class Shaded(NamedTuple):
    """N surfels, and how their colours change with the view."""

    surfels: Surfels
    #: (N, 3, 3) float32, or None for no change. Seen along a unit direction d, surfel n has the
    #: colour `colors[n] + harmonics[n] @ d`.
    harmonics: Array | None = None

    @classmethod
    def joined(cls, parts: Sequence["Shaded"]) -> "Shaded":
        """One or more sets as one."""
        surfels = Surfels.joined(part.surfels for part in parts)
        if all(part.harmonics is None for part in parts):
            return cls(surfels)
        harmonics = [
            np.zeros((len(own.centres), 3, 3), np.float32) if given is None else given
            for own, given in parts
        ]
        return cls(surfels, np.concatenate(harmonics))

    def transformed(self, motion: Array) -> "Shaded":
        """The same surfels after a (4, 4) rigid motion."""
        turn = motion[:3, :3].astype(np.float32)
        harmonics = None if self.harmonics is None else self.harmonics @ turn.T
        return Shaded(self.surfels.transformed(motion), harmonics)


def to_coefficients(harmonics: Array) -> Array:
    """(N, 3, 3) by channel, what files hold for degree 1, from `Shaded.harmonics`."""
    return harmonics @ np.linalg.inv(_DEGREE_1)


class Splats(NamedTuple):
    """N splats as they were read. Any value may be NaN or infinite."""

    centres: Array  #: (N, 3) metres
    rotations: Array  #: (N, 4) quaternions w, x, y, z of any length
    log_scales: Array  #: (N, 3), or (N, 2) for flat ones
    opacities: Array  #: (N,) in [0, 1]
    colors: Array  #: (N, 3) RGB
    coefficients: Array  #: (N, 3, 3) of degree 1, by channel; or (N, 3, 0)

    def flattened(self, name: str) -> Shaded:
        """A surfel for each usable splat. `name` is the file's, for messages."""
        usable = self._usable(name)
        rotations = usable.rotations.astype(np.float64)
        rotations /= np.linalg.norm(rotations, axis=1, keepdims=True)
        scales = np.exp(usable.log_scales.clip(-30, 10))
        if scales.shape[1] == 3:
            _put_shortest_last(rotations, scales)
            thick = np.flatnonzero(scales[:, 2] > np.maximum(scales[:, :2].min(1) / 2, _FLAT))
            if len(thick):
                _log.warning(
                    "%s: %s of %s splats are not flat. Each is drawn as a disc in the plane of its "
                    "neighbours, so a viewer of 3D splats will differ a little.",
                    *(name, f"{len(thick):,}", f"{len(scales):,}"),
                )
                _lay_among_neighbours(usable.centres, rotations, scales, thick)
        harmonics, colors = None, usable.colors.clip(0, _BRIGHTEST)
        if usable.coefficients.any():  # Then only the sum is held above zero.
            harmonics = usable.coefficients.clip(-_BRIGHTEST, _BRIGHTEST) @ _DEGREE_1
            colors = usable.colors.clip(-_BRIGHTEST, _BRIGHTEST)
        columns = rotations, scales[:, :2], usable.opacities, colors, np.zeros(len(scales))
        surfels = Surfels(usable.centres, *(np.asarray(each, np.float32) for each in columns))
        return Shaded(surfels, harmonics)

    def _usable(self, name: str) -> "Splats":
        """Those that can be drawn. The others are counted in a warning, or refused if most."""
        faults = {
            "NaN or infinity in x, y, z": ~np.isfinite(self.centres).all(1),
            "NaN or infinity in the rotation": ~np.isfinite(self.rotations).all(1),
            "a rotation of length zero": ~self.rotations.any(1),
            "NaN or infinity in the scale": ~(self.log_scales < np.inf).all(1),
            "NaN for the opacity": np.isnan(self.opacities),
            "NaN or infinity in the colour": ~np.isfinite(self.colors).all(1),
            "NaN or infinity in f_rest": ~np.isfinite(self.coefficients).all((1, 2)),
        }
        faulty = np.any(list(faults.values()), axis=0)
        if not faulty.any():
            return self
        causes = "; ".join(cause for cause, found in faults.items() if found.any())
        message = f"{name}: {faulty.sum():,} of {len(faulty):,} splats cannot be drawn ({causes})"
        if faulty.mean() > 0.5:
            raise InputError(message)
        _log.warning("%s, and are left out.", message)
        return Splats(*(column[~faulty] for column in self))


def _put_shortest_last(rotations: Array, scales: Array) -> None:
    """Relabel each splat's axes, in place, so that the third is the shortest."""
    for axis in (0, 1):
        thin = (scales.argmin(1) == axis) & (scales[:, axis] < scales[:, 2])
        if thin.any():
            order = np.roll(np.arange(3), -axis - 1)
            axes = Rotation.from_quat(rotations[thin], scalar_first=True).as_matrix()
            rotations[thin] = Rotation.from_matrix(axes[..., order]).as_quat(scalar_first=True)
            scales[thin] = scales[thin][:, order]


def _lay_among_neighbours(centres: Array, rotations: Array, scales: Array, thick: Array) -> None:
    """Replace the `thick` splats, in place, by their shadows on their neighbours' plane."""
    places = np.unique(centres, axis=0).astype(np.float64)  # Repeats make the search quadratic.
    if len(places) < _NEIGHBOURS:
        return
    tree = KDTree(places)
    for part in np.array_split(thick, len(thick) // _CHUNK + 1):
        near = places[tree.query(centres[part], _NEIGHBOURS)[1]]
        near -= near.mean(1, keepdims=True)
        plane = np.linalg.eigh(near.mT @ near).eigenvectors[..., 1:]
        axes = Rotation.from_quat(rotations[part], scalar_first=True).as_matrix()
        shadow = plane.mT @ (axes * scales[part, None])
        variances, turn = np.linalg.eigh(shadow @ shadow.mT)
        first, second = np.moveaxis(plane @ turn, -1, 0)
        frame = np.stack([first, second, np.cross(first, second)], axis=-1)
        rotations[part] = Rotation.from_matrix(frame).as_quat(scalar_first=True)
        scales[part, :2] = np.sqrt(variances.clip(_FLAT**2))
