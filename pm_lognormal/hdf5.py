"""An HDF5 file may draw on other files, which its library would open without asking."""

from pathlib import Path
from typing import Any

import h5py

from .errors import InputError


def refuse_links(file: Any, path: Path) -> None:
    """`file` is the path, or its content."""
    with h5py.File(file, "r") as root:

        def leads_out(name: str, link: Any) -> str | None:
            if isinstance(link, h5py.HardLink):
                x = root[name]
                return (
                    name if isinstance(x, h5py.Dataset) and (x.external or x.is_virtual) else None
                )
            return None if isinstance(link, h5py.SoftLink) else name

        if name := root.visititems_links(leads_out):
            raise InputError(
                f"{path.name} links to another file for {name!r}, and links are not followed: "
                "give a file that holds its own data."
            )
