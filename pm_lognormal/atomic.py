"""Write a file so that it appears whole or not at all."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def atomic_path(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a temporary sibling of `path` to write to, and rename it into place on success.

    A file that is replaced keeps its permissions, and a symbolic link its target.
    """
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # a device or a pipe must not be renamed over
        yield target
        return
    # The suffix stays, since NumPy, Astropy and Matplotlib choose the format by it.
    temporary = target.with_name(f".{target.stem}.{secrets.token_hex(4)}{Path(path).suffix}")
    try:
        if target.exists():
            temporary.touch(0o600)  # what replaces a private file is never open to others
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if target.exists():
            _copy_permissions(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _copy_permissions(old: Path, new: Path) -> None:
    status = old.stat()
    for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
        with suppress(OSError, AttributeError):  # not everyone may, and Windows has no owners
            os.chown(new, owner, group)
    with suppress(OSError):  # nor has every file system modes
        shutil.copymode(old, new)
