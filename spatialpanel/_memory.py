"""Refuse work that cannot fit in this machine's memory, before it starts."""

import math
import os
import re
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_SMALL = 1e8  # bytes, which any machine has


@cache
def _installed() -> float:
    """Main memory and swap, or a container's share of them. Infinite where that is unknown."""
    with suppress(OSError):
        sizes = re.findall(r"(?:Mem|Swap)Total: *(\d+) kB", Path("/proc/meminfo").read_text())
        limits = [1024.0 * sum(map(int, sizes)) or math.inf]
        for name in _CONTAINER_LIMITS:
            with suppress(OSError, ValueError):
                limits.append(float(Path(name).read_text()))
        return min(limits)
    with suppress(AttributeError, OSError, ValueError):
        # Other systems grow their swap on demand, so they get as much again.
        return 2.0 * os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return math.inf


def memory_limit() -> float:
    """The most bytes that this process could hold. ``SPATIALPANEL_MEMORY_GB`` overrides that."""
    if text := os.environ.get("SPATIALPANEL_MEMORY_GB"):
        with suppress(ValueError):
            if float(text) > 0:
                return 1e9 * float(text)
        raise ValueError(f"SPATIALPANEL_MEMORY_GB must be a positive number, not {text!r}.")
    if sys.platform == "win32":
        return _installed()
    import resource

    own = resource.getrlimit(resource.RLIMIT_AS)[0]
    return min(_installed(), math.inf if own == resource.RLIM_INFINITY else own)


def check_memory(what: str, n_bytes: float, advice: str) -> None:
    """Refuse work that needs more than the limit."""
    if n_bytes > _SMALL and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need about {n_bytes / 1e9:,.1f} GB of memory, but this process can have "
            f"{limit / 1e9:,.1f} GB. {advice} To try all the same, set the environment variable "
            "SPATIALPANEL_MEMORY_GB to a higher limit."
        )
