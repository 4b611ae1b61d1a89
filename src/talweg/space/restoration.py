"""Newton's method on the cheap constraints alone, which brings a point to where the model may be called."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from talweg.arrays import Array
from talweg.local.design import at_once
from talweg.local.faces import Faces
from talweg.polytope import shortest_step
from talweg.space.cheap import Cheap

if TYPE_CHECKING:
    from talweg.space.space import Space

_MOST_STEPS = 40
_DIFFERENCE = 1e-7  # in the cube
_SOLVED = 1e-6  # of an equality's tolerance
_OVERSHOOT = 1e-3  # of a violation; aiming at a curved face itself would creep up on it from outside


def cheap_slopes(space: Space, cheap: Cheap, point: Array) -> Array:
    """Of the gaps, along the coordinates of the cube."""
    faces = Faces.of_box(point, 1 - point, space.inequalities(point))

    def gaps(steps: Array) -> Array:
        return np.array([cheap.measure(row).gaps for row in space.from_cube(point + steps)])

    steps = faces.frame(_DIFFERENCE * np.eye(space.dim)[space.continuous])
    slopes = at_once(gaps, gaps(0 * point[None])[0], steps, faces.room, central=False).slopes
    return np.asarray(np.linalg.lstsq(steps, np.nan_to_num(slopes, posinf=0, neginf=0), rcond=1e-6)[0].T)


def restored(space: Space, point: Array, *, equalities: bool = False) -> Array:
    """A point near this one where the inequalities hold, and perhaps the equalities, if one is found."""
    point, cheap, eye = space.project(point[None])[0], space.cheap, np.eye(space.dim)
    if not (cheap and space.continuous.size):
        return np.asarray(point)
    for attempt in range(1, 1 + _MOST_STEPS):
        found = cheap.measure(space.from_cube(point[None])[0])
        due = ~found.equal | equalities
        if (found.violations <= _SOLVED * found.bands * found.equal)[due].all() or not np.isfinite(found.gaps).all():
            break
        gaps, slopes, equal = found.gaps[due], cheap_slopes(space, cheap, point)[due], found.equal[due]
        inside = 1e-14 * attempt**2 * np.abs(slopes).sum(axis=1) + _OVERSHOOT * np.maximum(gaps, 0)
        margins = np.where(equal, -1e-4 * np.abs(gaps) - 1e-2 * _SOLVED * found.bands[due], inside)
        faces, room = space.inequalities(point)
        normals = np.vstack([slopes, -slopes[equal], faces, eye, -eye])
        for share in (1, 0.3, 0.03):  # of the violation, where the linear model cannot mend it all
            wanted = np.where(equal | (gaps > 0), share * gaps, gaps)
            slack = np.r_[-wanted - margins, (wanted - margins)[equal], room, 1 - point, point]
            if (step := shortest_step(normals, slack)) is not None:
                point = space.project((point + step)[None])[0]
                break
        else:
            break
    return np.asarray(point)
