"""A coarser sphere with one datum in each pixel, or a patch of a sky that is mostly unobserved.

Data are picked and never averaged, so that counts, limits and noise keep their meaning.
"""

import healpy as hp
import numpy as np

from ...arrays import Array
from ...io.sources.gridding import middle
from ...problem import Problem
from ...responses.response import Points
from ...spaces.frames import FlatMap, Frame
from ...spaces.sphere import Sphere
from .choosing import typical_neighbours
from .cut import Cut, beams_of, last_stage, observed
from .reach import MOST_MIXED_MODES, MOST_MODES, MOST_POINTS
from .windows import points_of, scattered

_RESOLVED = 0.3  # the most that a beam may pass of a sphere's finest harmonic
_NO_BEAM = ", without the beam"


def of_sky(problem: Problem) -> Cut:
    sphere = problem.space
    assert isinstance(sphere, Sphere)
    at_points = isinstance(last_stage(problem), Points)
    if at_points:
        lonlat = points_of(problem)
    else:
        lonlat = np.column_stack(hp.pix2ang(sphere.nside, problem.measurement.index, lonlat=True))
    # Finer detail now looks white, which only the remainder or an inferred noise can take up.
    remainder = sphere.remainder or not problem.measurement.noise.inferred
    coarse, beams = (
        _coarser(sphere, remainder, MOST_MIXED_MODES),
        [*filter(None, beams_of(problem))],
    )
    blurred = bool(beams) and all(_resolves(coarse, x.window(coarse.lmax)) for x in beams)
    if not blurred:
        coarse = _coarser(sphere, remainder, MOST_MODES)

    pixels, rows = _nearest_to_centres(coarse, lonlat)
    if rows.size < min(MOST_POINTS, len(lonlat) / 2):
        return _patch(problem, lonlat, _NO_BEAM * bool(beams))
    text = f"the nearest to the centre of each pixel of a sphere of nside {coarse.nside}"
    text += f" in place of {sphere.nside}" * (coarse.nside < sphere.nside)
    text += _NO_BEAM * bool(beams and not blurred)
    if at_points:
        return Cut(coarse, rows, text, Points(lonlat[rows]), blurred=blurred)
    return Cut(coarse, rows, text, pixels=pixels, blurred=blurred)


def _coarser(sphere: Sphere, remainder: bool, most: int) -> Sphere:
    """With a power of two as its nside, as every tool expects."""
    spheres = (Sphere(2**n, remainder=remainder) for n in range(6, -1, -1))
    return next(x for x in spheres if x.nside <= sphere.nside and x.n_modes <= most)


def _resolves(sphere: Sphere, window: Array) -> bool:
    return bool(abs(window[sphere.lmax]) <= _RESOLVED * window[0])


def _nearest_to_centres(sphere: Sphere, lonlat: Array) -> tuple[Array, Array]:
    """The pixels that hold data, and the row of the most central datum in each."""
    pixels = hp.ang2pix(sphere.nside, *lonlat.T, lonlat=True)
    centres = np.column_stack(hp.pix2vec(sphere.nside, pixels))
    order = np.argsort(-np.sum(centres * hp.ang2vec(*lonlat.T, lonlat=True), axis=1), kind="stable")
    held, first = np.unique(pixels[order], return_index=True)
    return held, order[first]


def _patch(problem: Problem, lonlat: Array, note: str) -> Cut:
    directions = hp.ang2vec(*lonlat.T, lonlat=True)
    rows = typical_neighbours(directions, observed(problem), MOST_POINTS)
    centre, radius = middle(lonlat[rows])
    flat = FlatMap(centre.tolist(), 1.0, False)
    xy = flat.to_space(lonlat[rows])
    space = scattered(xy, "deg")
    text = (
        f"within {radius:.3g} degrees of longitude {centre[0] % 360:.4g}, "
        f"latitude {centre[1]:.4g}, as points on a flat map{note}"
    )
    frame = {"frame": Frame.of_space(space), "axis_labels": ["east", "north"], "own_axes": False}
    return Cut(space, rows, text, Points(xy), blurred=False, projection=flat, provenance=frame)
