"""The names that a formula may use beside the columns of its data."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from itertools import islice
from traceback import walk_stack
from typing import Any

import numpy as np
import patsy

from spatialpanel._progress import is_wrapper


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, as seen by whoever called the function that calls this."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*(dict(names) for names in eval_env._namespaces), {"np": np})
    if eval_env is not None and not isinstance(eval_env, int):
        return ChainMap(dict(eval_env), {"np": np})
    frames = (frame for frame, _ in walk_stack(sys._getframe(2)) if not is_wrapper(frame))
    frame = next(islice(frames, max(eval_env or 0, 0), None), None)
    if frame is None:
        raise ValueError(f"eval_env={eval_env} reaches above the outermost caller.")
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})
