"""What the other extensions of an image's file hold, though no keyword names them."""

import re

import numpy as np

from ...arrays import Array
from ..fits import open_fits
from ..image import Image, read_image
from ..image_slices import cut_like
from ..keywords import Reading
from .masks import FLAGS, point_out_flags
from .uncertainty import UNCERTAINTY, point_out_errors


def heed_extensions(image: Image, reading: Reading) -> dict[str, Array]:
    """Point out errors and flags. A CCDData's stored mask counts, and is returned as a need."""
    if image.path is None or image.header is None:
        return {}
    own, version = str(image.header.get("EXTNAME", "")).upper(), image.header.get("EXTVER", 1)
    shape = (image.whole_shape or image.stored_shape)[::-1]
    with open_fits(image.path) as hdus:
        alike = [x for x in hdus if x.is_image and x.shape == shape and x.ver == version]
        headers = {x.name.upper(): x.header for x in alike if x.name.upper() != own}
    if reading.uncertainty is None and not reading.is_of_counts:
        point_out_errors(image.path.name, headers, own, f"{UNCERTAINTY}|var|weights?|stat")
    given = [x.upper() for x in reading.per_datum if isinstance(x, str)]
    flags = {
        name: cut_like(read_image(image.path, f"{name},{version}"), image).values
        for name in headers
        if re.fullmatch(f"{FLAGS}|mask", name, re.IGNORECASE) and not any(name in x for x in given)
    }
    if "MASK" in flags and "XTENSION" not in image.header and "BUNIT" in image.header:
        mask = flags["MASK"]
        # Without Astropy's mark on the errors, the mask is its only if it hides the lesser part.
        surely = "UTYPE" in headers.get("UNCERT", ()) or mask.mean() < 0.5
        if headers["MASK"]["BITPIX"] == 8 and np.isin(mask, (0, 1)).all() and surely:
            return {"hidden by the extension MASK": mask == 0}
    point_out_flags(image.path.name, flags, reading)
    return {}
