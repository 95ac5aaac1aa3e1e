"""An HDF5 file may draw on other files, which its library would open without asking."""

from pathlib import Path
from typing import Any

import h5py

from .errors import InputError


def refuse_links(file: Any, path: Path) -> None:
    """`file` is the path, or its content."""
    with h5py.File(file, "r") as root:
        names: list[str] = []
        root.visit_links(names.append)  # h5py garbles an error that is raised during the visit
        for name in names:
            if _leads_out(root, name):
                raise InputError(
                    f"{path.name} links to another file for {name!r}, and links are not followed: "
                    "give a file that holds its own data."
                )


def _leads_out(root: h5py.File, name: str) -> bool:
    link = root.get(name, getlink=True)
    if not isinstance(link, h5py.HardLink):
        return not isinstance(link, h5py.SoftLink)
    return isinstance(x := root[name], h5py.Dataset) and bool(x.external or x.is_virtual)
