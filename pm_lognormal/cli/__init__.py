"""The command line. Commands import the numerical code when they run, so that help is instant."""

import gc

import typer

from .calibrate import calibrate
from .command import command
from .compare import compare
from .cross_validate import cross_validate
from .demo import demo
from .fit import fit
from .validate import validate

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)

for function in (demo, fit, validate, compare, calibrate, cross_validate):
    app.command()(command(function))


def _show_version(wanted: bool) -> None:
    if wanted:
        from .. import __version__

        print(f"pm-lognormal {__version__}")
        raise typer.Exit


@app.callback()
def _program(
    version: bool = typer.Option(
        False, "--version", callback=_show_version, is_eager=True, help="Show the version."
    ),
) -> None:
    """Reconstruct a Gaussian or log-normal field, and its unknown power spectrum, from data."""


def main() -> None:
    # On a small file, sweeping the imported libraries for cycles would take a fifth of the time.
    gc.set_threshold(200_000)
    try:
        app(prog_name="pm-lognormal")
    finally:
        gc.freeze()  # so would the last sweep, at exit
