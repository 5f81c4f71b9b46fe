"""Keep BLAS to one thread where more would be slower, or would change the last digits."""

import threading
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# Below these sizes the matrices are so small that waking other threads costs more than it saves.
_FEW_ENTITIES, _FEW_CELLS = 1_000, 200_000


_thread_pools = cache(ThreadpoolController)


def one_thread() -> AbstractContextManager[Any]:
    """A context in which BLAS runs on one thread, if this is the main one.

    The setting may belong to the whole process, and threads would restore each other's values.
    """
    if threading.current_thread() is not threading.main_thread():
        return nullcontext()
    return _thread_pools().limit(limits=1, user_api="blas")


def threads_for(shape: tuple[int, ...], dense: bool) -> AbstractContextManager[Any]:
    """The user's own setting for many rows or large dense matrices, and otherwise one thread."""
    large = shape[0] * shape[1] > _FEW_CELLS or (dense and shape[0] > _FEW_ENTITIES)
    return nullcontext() if large else one_thread()
