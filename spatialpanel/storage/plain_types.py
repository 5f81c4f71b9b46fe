"""All that a file may name without trust: arrays, the scalars of labels, and known functions."""

import math
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from spatialpanel.panel.formulas.known_functions import FUNCTIONS, NUMPY, is_among

_NAMES = {
    "builtins": "bool complex float frozenset int range set slice str",
    "__builtin__": "bytes complex frozenset set slice",
    "datetime": "date datetime time timedelta timezone",
    "dateutil.tz.tz": "_ttinfo tzfile tzlocal tzoffset tzutc",
    "decimal": "Decimal",
    "numpy": "dtype",
    "numpy.core.multiarray": "scalar",
    "numpy._core.multiarray": "scalar",
    "numpy.core.numeric": "_frombuffer",
    "numpy._core.numeric": "_frombuffer",
    "pandas": "Interval NA Period",
    "pandas._libs.interval": "Interval",
    "pandas._libs.missing": "NA",
    "pandas._libs.tslibs.nattype": "__nat_unpickle _nat_unpickle",
    "pandas._libs.tslibs.offsets": "BusinessDay Day Hour Minute MonthEnd QuarterEnd Week YearEnd",
    "pandas._libs.tslibs.period": "Period",
    "pandas._libs.tslibs.timedeltas": "_timedelta_unpickle",
    "pandas._libs.tslibs.timestamps": "_unpickle_timestamp",
    "pytz": "_p _UTC FixedOffset",
    "uuid": "UUID",
    "zoneinfo": "ZoneInfo",
}


def is_plain_type(module: str, name: str) -> bool:
    """Whether this builds a plain value, and does no more."""
    return name in _NAMES.get(module, "").split()


def stand_in(module: str, name: str) -> Any:
    """A known function, or one that does only what plain values need of it. Otherwise None."""
    if module.partition(".")[0] == "numpy":
        if name in ("ndarray", "_reconstruct"):  # the array's own state follows
            return lambda *_: np.empty(0)
        return NUMPY.get(name)
    if module == "math" and is_among(vars(math).get(name), FUNCTIONS):
        return vars(math)[name]
    return _NARROWED.get((module.replace("__builtin__", "builtins"), name))


def _zone_reader(owner: Any, name: str) -> Any:
    if owner is not ZoneInfo or name != "_unpickle":
        raise ValueError(f"it reads the attribute {name!r}, which saved results never do")
    return lambda key, _: ZoneInfo(key)


_NARROWED = {
    ("builtins", "getattr"): _zone_reader,
    ("_codecs", "encode"): lambda text, _: text.encode("latin1"),  # bytes, in protocols up to 2
}
