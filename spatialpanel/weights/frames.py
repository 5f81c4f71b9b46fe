"""Turn the frames of polars and xarray into pandas', so that their labels count alike."""

from typing import Any

import pandas as pd

from spatialpanel._frames import is_from, to_pandas
from spatialpanel.weights.column_names import DEFAULT_STEMS, counted_stem


def as_pandas(source: Any) -> Any:
    """A pandas DataFrame in place of a polars or xarray table; anything else as it is."""
    if is_from("polars", source, "DataFrame", "LazyFrame"):
        return to_pandas(source)
    if is_from("xarray", source, "DataArray") and source.ndim == 2:
        return pd.DataFrame(source.to_numpy(), *(_axis(source, dim) for dim in source.dims))
    if is_from("xarray", source, "Dataset") and len(source.sizes) == 1:
        return source.to_dataframe()
    return source


def _axis(array: Any, dim: Any) -> pd.Index | None:
    """A dimension's index, or else its one coordinate of text."""
    if dim in array.indexes:
        return array.indexes[dim]
    along = (coord for coord in array.coords.values() if coord.dims == (dim,))
    text = [coord for coord in along if coord.dtype.kind in "UOT"]
    return pd.Index(text[0].to_numpy().tolist()) if len(text) == 1 else None


def as_square_frame(source: Any) -> Any:
    """As :func:`as_pandas`, for a matrix. polars has no index, so its rows are labelled here."""
    frame = as_pandas(source)
    if not is_from("polars", source, "DataFrame", "LazyFrame"):
        return frame
    has_labels = frame.shape[1] == len(frame) + 1
    if has_labels:
        text = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
        frame = frame.set_index((text or list(frame))[0])
    names = list(frame.columns)
    made_up = counted_stem(names) in DEFAULT_STEMS or names == list(map(str, range(len(names))))
    if made_up and not (has_labels and set(map(str, frame.index)) == set(names)):
        frame.columns = frame.index if has_labels else pd.RangeIndex(len(names))
    elif not has_labels and len(names) == len(frame):
        frame.index = frame.columns
    return frame
