"""The groups of options that commands share. A command takes a group as one parameter."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

Ordering = Literal["ring", "nested"]
Text = str | None


def option(panel: str, metavar: str | None, text: str, *names: str, **limits: Any) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, rich_help_panel=panel, **limits)


@dataclass(frozen=True)
class Reading:
    """How to read the data, and where they were measured."""

    value: Annotated[
        Text, option("Data", "COLUMN", "The measured values, by name or by number from 1.")
    ] = None
    coords: Annotated[Text, option("Data", "X[,Y[,Z]]", "A table's coordinate columns.")] = None
    noise: Annotated[
        Text,
        option("Data", "NUMBER|FILE|COLUMN", "The noise's standard deviation. Default: inferred."),
    ] = None
    variance: Annotated[Text, option("Data", "NUMBER|FILE|COLUMN", "Or its variance.")] = None
    weights: Annotated[
        Text, option("Data", "NUMBER|FILE|COLUMN", "Or its inverse variance; 0 leaves a datum out.")
    ] = None
    mask: Annotated[
        Text, option("Data", "FILE|COLUMN", "Keep only the data where this is not zero.")
    ] = None
    flags: Annotated[
        Text, option("Data", "FILE|COLUMN", "Leave out the data where this is not zero.")
    ] = None
    as_is: Annotated[
        list[str] | None,
        option("Data", "FLAG", "Take this flag's numbers as they are, whatever the file says."),
    ] = None
    where: Annotated[
        list[str] | None,
        option("Data", "CONDITION", "Pick rows or a slice: 'filter==zr'. May be repeated."),
    ] = None
    missing: Annotated[
        list[str] | None, option("Data", "MARKER", "Marks a missing value. May be repeated.")
    ] = None
    beam: Annotated[
        Text, option("Data", "FWHM|header", "The beam to take out: 30arcmin, or MAJOR,MINOR,ANGLE.")
    ] = None
    psf: Annotated[Text, option("Data", "FILE", "Or an image of it, on the data's pixels.")] = None
    noise_beam: Annotated[
        Text, option("Data", "FWHM|header|none", "The noise is correlated over this beam.")
    ] = None
    systematic: Annotated[
        float | None,
        option("Data", "SHARE", "Add this share of each datum's size to its error, in quadrature."),
    ] = None

    likelihood: Annotated[
        Literal["gaussian", "lognormal", "student-t", "poisson", "negative-binomial", "auto"]
        | None,
        option(
            "Scatter",
            "NAME",
            "gaussian, lognormal, student-t, poisson, negative-binomial or auto.",
        ),
    ] = None
    exposure: Annotated[
        Text, option("Scatter", "NUMBER|FILE|COLUMN", "Counts have the mean exposure x field.")
    ] = None
    background: Annotated[
        Text, option("Scatter", "NUMBER|FILE|COLUMN", "The counts expected without the field.")
    ] = None
    dispersion: Annotated[
        float | None, option("Scatter", "X", "Of the negative binomial. Default: inferred.")
    ] = None
    dof: Annotated[
        float | None, option("Scatter", "X", "Student-t's degrees of freedom. Default: 4.")
    ] = None
    events: Annotated[
        bool, option("Scatter", None, "Each row is one event: map their density.", "--events")
    ] = False
    censored: Annotated[
        Text, option("Scatter", "COLUMN", "Flags upper limits. Cells such as <0.9 need none.")
    ] = None
    covariates: Annotated[
        Text, option("Covariates", "A,B", "Columns or maps that add to the field's log.")
    ] = None
    trend: Annotated[bool, option("Covariates", None, "Add the coordinates.", "--trend")] = False

    pixels: Annotated[
        Text, option("Tables", "N[,N[,N]]", "The map's pixels along each, or its longest, axis.")
    ] = None
    lonlat: Annotated[
        bool | None,
        option("Tables", None, "The coordinates are longitude and latitude. Default: by name."),
    ] = None
    nside: Annotated[
        int | None,
        option("Tables", "N", "Map places, or an image of the sky, on the whole sphere.", min=1),
    ] = None
    delimiter: Annotated[
        Literal["comma", "semicolon", "tab", "space", "bar"] | None,
        option("Tables", "NAME", "comma, semicolon, tab, space or bar. Default: detected."),
    ] = None
    decimal: Annotated[
        Literal["point", "comma"] | None,
        option("Tables", "point|comma", "The decimal mark, where 1,234 could be read two ways."),
    ] = None
    date_format: Annotated[Text, option("Tables", "FORMAT", "Such as %d/%m/%Y.")] = None
    encoding: Annotated[Text, option("Tables", "NAME", "Such as cp1250.")] = None
    sheet: Annotated[Text, option("Tables", "NAME|N", "The sheet of a workbook.")] = None

    hdu: Annotated[
        Text, option("Images and skies", "NAME|N", "The HDU. Default: the first with data.")
    ] = None
    periodic: Annotated[
        bool, option("Images and skies", None, "The array wraps round its edges.")
    ] = False
    ordering: Annotated[
        Ordering | None,
        option("Images and skies", "ring|nested", "The data's true HEALPix ordering."),
    ] = None
    mask_ordering: Annotated[
        Ordering | None, option("Images and skies", "ring|nested", "That of the mask file.")
    ] = None
    noise_ordering: Annotated[
        Ordering | None, option("Images and skies", "ring|nested", "That of the noise file.")
    ] = None

    field_of_view: Annotated[
        Text, option("Visibilities", "ANGLE", "The image's width, as 160uas. Default: chosen.")
    ] = None
    phase_unit: Annotated[
        Literal["deg", "rad"] | None,
        option("Visibilities", "deg|rad", "--value is amplitude,phase, with phases in this unit."),
    ] = None
    sign: Annotated[
        Literal["plus", "minus"] | None,
        option("Visibilities", "plus|minus", "Of a table's exponent. Default: minus; EHT's, plus."),
    ] = None

    distance: Annotated[
        Text,
        option("Sight lines", "COLUMN", "Values are integrals to here, in the direction --coords."),
    ] = None
    max_distance: Annotated[
        Text, option("Sight lines", "LENGTH", "Leave out the lines that are longer.")
    ] = None

    @property
    def files(self) -> tuple[Text, ...]:
        """The flags that may name a file."""
        given = [self.noise, self.variance, self.weights, self.mask, self.flags, self.psf]
        given += [self.exposure, self.background, self.censored]
        named = [*filter(None, given), *(self.covariates or "").split(",")]
        return (*named, *(text.partition("[")[0] for text in named))


@dataclass(frozen=True)
class Model:
    """What is assumed of the field."""

    link: Annotated[
        Literal["exp", "identity"],
        option(
            "Model", "exp|identity", "exp: a positive, log-normal field. identity: a signed one."
        ),
    ] = "exp"
    curvature_variance: Annotated[
        float | None,
        option("Model", "V", "How far the spectrum may bend away from a power law."),
    ] = None
    bands: Annotated[
        int | None, option("Model", "N", "The number of logarithmic bands in k.", min=1)
    ] = None
    stretch: Annotated[
        str,
        option(
            "Model",
            "gaps|auto|none|RATIO,ANGLE",
            "How elongated structures are. auto learns it, and gaps does if the map has any.",
        ),
    ] = "gaps"
    remainder: Annotated[
        bool,
        option("Model", None, "Model the detail that a sky's harmonics cannot span."),
    ] = True


@dataclass(frozen=True)
class Solving:
    """The arguments of `pm_lognormal.fit` that every method takes."""

    seed: Annotated[int, option("Solver", "N", "The same seed gives the same result.", min=0)] = 0
    solver: Annotated[
        Literal["auto", "exact", "matrix-free"],
        option("Solver", "NAME", "exact or matrix-free; auto picks by size."),
    ] = "auto"
    draws: Annotated[
        int | None, option("Solver", "N", "Posterior draws; for NUTS, per chain.", min=1)
    ] = None
    probes: Annotated[
        int | None, option("Solver", "N", "Random probes of the matrix-free solver.", min=1)
    ] = None
    max_iterations: Annotated[
        int | None, option("Solver", "N", "Stop after this many steps.", min=1)
    ] = None


@dataclass(frozen=True)
class Sampling:
    """The arguments of `pm_lognormal.fit` that NUTS alone takes."""

    sampler: Annotated[
        Literal["own", "nutpie", "pymc"] | None,
        option("NUTS", "own|nutpie|pymc", "Which NUTS to run. Default: own."),
    ] = None
    chains: Annotated[int | None, option("NUTS", "N", "The number of chains.")] = None
    tune: Annotated[int | None, option("NUTS", "N", "Tuning steps in each chain.")] = None
    target_accept: Annotated[
        float | None, option("NUTS", "P", "Raise it towards 1 if there are divergences.")
    ] = None


@dataclass(frozen=True)
class Output:
    """Where results go."""

    output: Annotated[
        Path, option("Output", "DIR", "The folder for the results.", "--output", "-o")
    ]
    overwrite: Annotated[
        bool, option("Output", None, "Replace an earlier result there.", "--overwrite")
    ] = False
    quiet: Annotated[bool, option("Output", None, "Show no progress.", "--quiet", "-q")] = False


@dataclass(frozen=True)
class Predicting:
    """Where else the field is wanted."""

    predict: Annotated[
        Path | None, option("Output", "FILE", "A table of places at which to predict.")
    ] = None
    predict_coords: Annotated[
        Text, option("Output", "X[,Y[,Z]]", "Its coordinate columns, if unlike the data's.")
    ] = None


Method = Annotated[
    Literal["auto", "filter", "marginal", "advi", "nuts"],
    option("Solver", "NAME", "filter (the paper's), marginal (corrected), advi, nuts, or auto."),
]

DataFile = Annotated[
    Path,
    typer.Argument(
        metavar="DATA", help="A table (text, .xlsx, FITS), FITS image, HEALPix map, UVFITS or .npy."
    ),
]
