"""The names that a formula may use beside the columns of its data."""

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import patsy


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, as seen by whoever called the function that calls this."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*(dict(names) for names in eval_env._namespaces), {"np": np})
    if eval_env is not None and not isinstance(eval_env, int):
        return ChainMap(dict(eval_env), {"np": np})
    frame = sys._getframe(2 + max(eval_env or 0, 0))
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})
