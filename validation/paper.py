"""Redraw every experiment of Oppermann, Selig, Bell and Enßlin, and check its claims in numbers.

    python validation/paper.py [--quick] [-o DIR]

The pictures show one realisation, as the paper's do. The claims are judged on many, with the
paper's own prior. A claim that does not hold is a finding, so the exit status stays 0.
"""

import paper_gaussian
import paper_lognormal
from claims import folder_for, parser_for, write_claims


def main(words=None):
    arguments = parser_for(__doc__, "paper").parse_args(words)
    folder, quick = folder_for(arguments), arguments.quick
    count = 3 if quick else 100
    claims = [
        *paper_gaussian.smoothing(folder, count),
        *paper_gaussian.awkward_spectra(folder, count),
        *paper_lognormal.line(folder, count),
        *paper_lognormal.torus(folder, 2 if quick else 5, 12 if quick else None),
        *paper_lognormal.sphere(folder, 2 if quick else 5, 4 if quick else None),
    ]
    write_claims(folder / "claims.md", claims)
    print(f"{sum(claim.holds for claim in claims)} of {len(claims)} claims hold; see {folder}.")
    return claims


if __name__ == "__main__":
    main()
