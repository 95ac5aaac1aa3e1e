"""`read`: the one door for data."""

import difflib
import inspect
from dataclasses import fields
from typing import Any

from ..errors import InputError
from ..problem import Problem
from ..progress import reporter
from .choice import posed
from .keywords import KEYWORDS, Model, Reading
from .sources import read_source


def read(data: Any, *, progress: bool | None = None, **keywords: Any) -> Problem:
    """A `Problem` from a file or an object. Printed, it says what was read and assumed.

    Its results come in the data's own names, coordinates and units. The keywords are the flags of
    `pm-lognormal fit`, and take either the flag's text or a Python value.

    data: a path; a DataFrame, Series, Astropy Table or dictionary of columns; a DataArray,
        Dataset, CCDData or plain array.
    value, coords: columns, by name or by number from 1, as in coords=("x", "y").
    noise: the standard deviation: a number, a column or extension, a file or an array; or two
        columns that hold the 16th and 84th percentiles. By default one level is inferred.
    variance, weights: in place of `noise`, its square, or one over that.
    mask, flags: a column, a file or an array. Data are kept where a mask is not zero, and where
        flags are zero.
    as_is: keywords, such as "noise", whose numbers count as they are, whatever their units, names,
        marks or WCS say.
    where: pick rows, or a slice: "filter==zr", "10 <= depth < 20" or {"filter": ["zg", "zr"]}.
    missing: one or more markers of a missing value.
    systematic: add this share of each datum's size to its error, in quadrature.
    beam: what blurred the data: a FWHM, (major, minor, position angle), "header" or a `Beam`.
    psf: or an image of that, as a file or an array.
    noise_beam: as `beam`, the beam over which the noise is correlated; "none" if it is white.
    likelihood: "gaussian", "lognormal", "student-t", "poisson" or "negative-binomial".
        "auto" fits all that suit the data, under `link` and the identity link, and keeps the one
        with the best held-out log score.
    exposure, background: of counts, whose mean is exposure * field + background; given as `noise`.
    dispersion, dof: of the negative binomial (by default inferred), and of Student's t (4).
    events: each row is one event, and the field is their density. It is mapped where the maps of
        `exposure`, `mask` and `covariates` have values, or else over the box of the events.
    censored: a column or map that flags upper limits, or holds -1 (below the value), 0 and +1.
        Write "above:NAME" for flags of lower limits. Cells such as <0.9 need no keyword.
    covariates: columns, or maps (files, DataArrays, tables of places), or a dictionary of them.
    trend: add the coordinates to the covariates.
    pixels: for a table, the map's pixels along its longest axis, or along each.
    lonlat, nside: the coordinates are longitude and latitude; map them on the whole sphere.
    delimiter, decimal, date_format, encoding, sheet: for tables that leave a doubt.
    hdu, periodic: an image's HDU, and whether it wraps round its edges.
    ordering, mask_ordering, noise_ordering: "ring" or "nested", for HEALPix maps.
    field_of_view, phase_unit, sign: for visibilities: the image's width, as "160uas"; "deg" or
        "rad"; and +1 or -1, the sign of the exponent in a table.
    distance, max_distance: the values are integrals from the origin, in the direction `coords`,
        out to the distance in this column; rows beyond `max_distance` are left out.
    link, curvature_variance, bands: as in `Problem` and `SpectrumPrior`.
    stretch: "auto" has `fit` learn one, and "gaps" does so for points and for images with gaps;
        or None, (ratio, angle), or three relative lengths.
    remainder: model the detail that a sky's harmonics cannot span.
    progress: show that of likelihood="auto"; by default only at a terminal or in a notebook.
    """
    for name in keywords.keys() - KEYWORDS.keys():
        near = "".join(f": did you mean {x}?" for x in difflib.get_close_matches(name, KEYWORDS, 1))
        raise InputError(f"read has no keyword {name!r}{near or '.'}")
    model = Model(**{f.name: keywords.pop(f.name) for f in fields(Model) if f.name in keywords})
    source = read_source(data, Reading(**keywords))
    with reporter(progress) as report:
        return posed(source, model, report)


# So that help and tab completion list the keywords.
read.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [
        inspect.Parameter("data", inspect.Parameter.POSITIONAL_OR_KEYWORD),
        *(
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=default)
            for name, default in [
                *((f.name, f.default) for f in KEYWORDS.values()),
                ("progress", None),
            ]
        ),
    ]
)
