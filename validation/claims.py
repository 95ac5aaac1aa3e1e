"""What the validation scripts share: their arguments, and claims checked in numbers."""

import argparse
from dataclasses import dataclass
from pathlib import Path

import numpy as np

OUTPUT = Path(__file__).parent / "output"


@dataclass(frozen=True)
class Claim:
    text: str
    measured: str
    holds: bool


def parser_for(description, name):
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="few and small runs, to test it")
    parser.add_argument("-o", "--output", type=Path, default=OUTPUT / name, metavar="DIR")
    return parser


def parse_choices(parser, argv, noun, known):
    """The arguments, with any number of the names `known` as `chosen`."""
    parser.add_argument(
        "chosen", nargs="*", metavar=noun.upper(), help=f"any of {', '.join(known)}"
    )
    arguments = parser.parse_args(argv)
    if unknown := set(arguments.chosen) - set(known):
        parser.error(f"there is no {noun} {unknown.pop()}")
    return arguments


def folder_for(arguments):
    """Quick runs get a folder of their own, so that they never replace full ones."""
    folder = arguments.output / "quick" if arguments.quick else arguments.output
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def mean_and_error(values):
    values = np.asarray(values, dtype=float)
    return values.mean(), values.std(ddof=1) / np.sqrt(values.size)


def with_error(values, digits=2):
    return "{:.{digits}f} ± {:.{digits}f}".format(*mean_and_error(values), digits=digits)


def exceeds(larger, smaller):
    """In the mean over paired realisations, by more than two standard errors."""
    mean, error = mean_and_error(np.subtract(larger, smaller))
    return bool(mean > 2 * error)


def write_table(path, header, rows):
    """Save a Markdown table, and print it."""
    lines = [f"| {' | '.join(map(str, row))} |" for row in (header, *rows)]
    lines.insert(1, "|" + "---|" * len(header))
    path.write_text("\n".join(lines) + "\n", encoding="utf-8")
    print(*lines, sep="\n", end="\n\n", flush=True)


def write_claims(path, claims):
    rows = [(c.text, c.measured, "yes" if c.holds else "**no**") for c in claims]
    write_table(path, ("claim", "measured", "holds"), rows)
