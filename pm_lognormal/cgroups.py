"""The limits of this process's control group: a container's quota, or a Slurm job's."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

ROOT = Path("/")


def cpu_quota() -> float | None:
    """In cores. A set of cores needs no look-up here, since it shows in the affinity."""
    quotas = []
    for folder in _folders("cpu"):
        # Version 2 has both in one file. No quota is "max" there, and -1 in version 1.
        words = _words(folder / "cpu.max") or [
            *_words(folder / "cpu.cfs_quota_us"),
            *_words(folder / "cpu.cfs_period_us"),
        ]
        if len(words) == 2 and all(word.isdigit() and int(word) for word in words):
            quotas.append(int(words[0]) / int(words[1]))
    return min(quotas, default=None)


def memory_left() -> int | None:
    """Bytes, after what all the group's processes hold. Cached files give way, so are not held."""
    room = []
    for folder in _folders("memory"):
        limit = _number(folder / "memory.max", folder / "memory.limit_in_bytes")
        if limit is None:
            continue
        used = _number(folder / "memory.current", folder / "memory.usage_in_bytes") or 0
        words = _words(folder / "memory.stat")
        stat = dict(zip(words[::2], words[1::2], strict=False))
        cached = (stat.get(f"total_{x}", stat.get(x, "")) for x in ("active_file", "inactive_file"))
        room.append(limit - max(0, used - sum(int(x) for x in cached if x.isdigit())))
    return min(room, default=None)


def _folders(controller: str) -> Iterator[Path]:
    """Our group and those above it, since a limit on any of them binds us."""
    groups: dict[str, PurePosixPath] = {}  # by controller; version 2 has one, under no name
    for line in _text(ROOT / "proc/self/cgroup").splitlines():
        with suppress(ValueError):
            _, names, path = line.split(":", 2)
            groups |= dict.fromkeys(names.split(","), PurePosixPath(path))
    for line in _text(ROOT / "proc/self/mountinfo").splitlines():
        with suppress(ValueError, KeyError):
            mount, _, system = (part.split() for part in line.partition(" - "))
            (top, point), (kind, *_, options) = map(_unescaped, mount[3:5]), system
            if kind == "cgroup2" or (kind == "cgroup" and controller in options.split(",")):
                group = groups["" if kind == "cgroup2" else controller]
                # A container may have only its own group mounted, under any name.
                inside = group.relative_to(top) if group.is_relative_to(top) else PurePosixPath()
                yield from (ROOT / point.lstrip("/") / x for x in (inside, *inside.parents))


def _unescaped(field: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), field)


def _number(*paths: Path) -> int | None:
    return next((int(x) for path in paths for x in _words(path) if x.isdigit()), None)


def _words(path: Path) -> list[str]:
    return _text(path).split()


def _text(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""
