"""Refuse work that cannot fit in this machine's memory, before it starts."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_SMALL = 2e7  # bytes, which any machine has


def group_limit(root: Path) -> float:
    """The least limit of this process's control group and of those above it, as under Slurm."""
    groups, limits = "", [math.inf]
    with suppress(OSError):
        groups = (root / "proc/self/cgroup").read_text()
    for controller, name in (("", "memory.max"), ("memory", "memory.limit_in_bytes")):
        pattern = rf"^\d+:{controller and r'(?:.*,)?memory(?:,.*)?'}:/(.*)$"
        own = Path(next(iter(re.findall(pattern, groups, re.MULTILINE)), ""))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # a group without a limit says "max"
                limits.append(
                    float((root / "sys/fs/cgroup" / controller / group / name).read_text())
                )
    return min(limits)


@cache
def _installed() -> float:
    """Main memory and swap, or a container's share of them. Infinite where that is unknown."""
    with suppress(OSError):
        sizes = re.findall(r"(?:Mem|Swap)Total: *(\d+) kB", Path("/proc/meminfo").read_text())
        return min(1024.0 * sum(map(int, sizes)) or math.inf, group_limit(Path("/")))
    with suppress(AttributeError, OSError, ValueError):
        # Other systems grow their swap on demand, so they get as much again.
        return 2.0 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def memory_limit() -> float:
    """The most bytes that this process can still claim, or else ``SPATIALPANEL_MEMORY_GB``."""
    if text := os.environ.get("SPATIALPANEL_MEMORY_GB"):
        with suppress(ValueError):
            if float(text) > 0:
                return 1e9 * float(text)
        raise ValueError(f"SPATIALPANEL_MEMORY_GB must be a positive number, not {text!r}.")
    if sys.platform == "win32":
        return _installed()
    import resource

    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    mapped = held = 0
    with suppress(OSError):
        pages = Path("/proc/self/statm").read_text().split()[:2]
        mapped, held = (int(count) * resource.getpagesize() for count in pages)
    return min(_installed() - held, math.inf if own == resource.RLIM_INFINITY else own - mapped)


def check_memory(what: str, n_bytes: float, advice: str) -> None:
    """Refuse work that needs more than the limit."""
    if n_bytes > _SMALL and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, but this process can "
            f"claim {limit / 1e9:,.1f} GB. {advice} To try all the same, set the environment "
            "variable SPATIALPANEL_MEMORY_GB to a higher limit."
        )
