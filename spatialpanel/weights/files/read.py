"""Read a weights file of any format."""

import re
from pathlib import Path
from typing import Any, Literal, overload

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import FileName
from spatialpanel.weights.core import Weights
from spatialpanel.weights.edge_columns import Choice
from spatialpanel.weights.files.contents import FORMATS, READ_ONLY_FORMATS, Options
from spatialpanel.weights.files.formats import read_contents
from spatialpanel.weights.files.meaning import weight_matrices, with_entities
from spatialpanel.weights.labels import as_labels
from spatialpanel.weights.limits import check_bytes
from spatialpanel.weights.row_names import RowNames

_LAYOUTS = ("matrix", "labelled", "row-labels", "column-labels", "unlabelled", "edges")


@overload
def read_weights(
    path: FileName, *, time: Literal[False] | None = None, **options: Any
) -> Weights: ...


@overload
def read_weights(path: FileName, *, time: str | int, **options: Any) -> Any: ...


@shown  # type: ignore[misc]  # The overloads abridge the options.
def read_weights(
    path: FileName,
    *,
    ids: Any = None,
    normalize: str | None = "auto",
    format: str | None = None,
    layout: str | None = None,
    values: str | None = None,
    symmetric: bool | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    origin: str | int | None = None,
    target: str | int | None = None,
    weight: str | int | None = None,
    time: str | int | None = None,
    drop_diagonal: bool | None = None,
    variable: str | None = None,
) -> Weights | dict[Any, Weights]:
    """Read spatial weights from a file.

    An ordinary file needs no options. Where a file can be read in two ways, the error or the
    warning names the option that settles it.

    Parameters
    ----------
    path : str or path
        A matrix or an edge list as CSV, TSV, Excel (.xlsx, .xls), Lotus .wk1, Stata .dta,
        dBASE .dbf or MATLAB .mat; or a GAL, GWT, KWT, INLA, GeoBUGS, ArcGIS .swm, Matrix Market,
        or Stata ``spmatrix export`` file.
    ids : sequence, optional
        Every entity's label. If they are the file's own labels, they set the order and add
        the islands that a list of links omits. Otherwise they name the rows in turn, or the
        entities that the file numbers from 0 or 1.
    normalize : {"auto", "row", "spectral", None}
        As in :class:`Weights`.
    format : str, optional
        One of ``"csv"``, ``"tsv"``, ``"excel"``, ``"wk1"``, ``"dta"``, ``"dbf"``, ``"mat"``,
        ``"gal"``, ``"gwt"``, ``"kwt"``, ``"inla"``, ``"geobugs"``, ``"swm"``, ``"spmatrix"`` and
        ``"mtx"``. By default it is told from the file's name and content.
    layout : str, optional
        What a table holds: ``"edges"`` or a ``"matrix"``, or more exactly a matrix that is
        ``"labelled"`` on both sides, has only ``"row-labels"`` or ``"column-labels"``, or is
        ``"unlabelled"``.
    values : {"weights", "binary", "inverse"}, optional
        Use the numbers as they are, give each link a 1, or invert them as distances. By default
        they are weights, but numbers that may be distances (in a GWT file, or in a column so
        named) are read as ``"binary"``, with a warning.
    symmetric : bool, optional
        Whether each pair is given once for both directions, as in half of a matrix. A list in
        which hardly any link goes both ways needs this.
    header : bool, optional
        Whether the first row of an edge list names its columns.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 0.
    encoding : str, optional
        The encoding of text that has no byte-order mark. UTF-8 and UTF-16 are recognised;
        Windows-1252 and GBK are inferred with a warning.
    delimiter : str, optional
        The character between cells; ``" "`` means any run of white space.
    decimal : {".", ","}, optional
        The decimal mark.
    origin, target : str or int, optional
        The columns of an edge list that hold each link's entity and its neighbour, by name or
        counted from 0. By default they are told from the names and the content.
    weight : str, int or False, optional
        The column of numbers, which ``values`` interprets. False gives every link a 1.
    time : str, int or False, optional
        The column of periods, for weights that change. False pools the links of all periods.
    drop_diagonal : bool, optional
        Whether to drop the weight of each entity on itself. By default a kernel in a KWT or GWT
        file loses it with a warning, and any other file that has one is refused.
    variable : str, optional
        The variable of a MATLAB file that holds several matrices.

    Returns
    -------
    Weights or dict
        The labels are integers if the file spells them all so, and otherwise text. With
        ``time``, a dict from each period to its weights, which a model takes as ``w``. Each
        covers every entity in the file, and all are normalised in the same way.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, or past a limit of size.

    See Also
    --------
    Weights.to_file

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sp.datasets.munnell()[1].to_file("neighbours.csv")
    >>> sp.read_weights("neighbours.csv")
    <Weights: 48 labelled entities, 214 links, as given (rows sum to one)>
    """
    check_choice("normalize", normalize, ("auto", "row", "spectral", None))
    check_choice("format", format, (None, *FORMATS, *READ_ONLY_FORMATS))
    check_choice("layout", layout, (None, *_LAYOUTS))
    check_choice("header", header, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and re.fullmatch(r'[^"\r\n]', delimiter)
    ):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError as error:
            raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from error
    columns = Choice(origin, target, weight, time)
    if columns.is_made and layout not in (None, "edges"):
        raise ValueError(f"origin=, target=, weight= and time= do not go with layout={layout!r}.")
    if weight is False and values == "inverse":
        raise ValueError("values='inverse' needs a column of distances, but weight=False.")
    file = Path(path).expanduser()
    ids = None if ids is None else as_labels(ids)
    header = None if header is None else bool(header)
    options = Options(layout, header, delimiter, decimal, symmetric, drop_diagonal, columns, values)
    try:
        check_bytes("Bytes in the file", file.stat().st_size)
        contents = read_contents(file, format, options, sheet, variable, encoding)
        matrices = weight_matrices(contents, options)
        for period, matrix in matrices.items():
            matrices[period], labels = with_entities(matrix, contents, ids)
        is_made_up = contents.made_up and ids is None
        names = (
            RowNames(None, labels) if is_made_up else RowNames(labels, are_settled=ids is not None)
        )
        return Weights._by_period(matrices, names, normalize)
    except ValueError as error:
        raise ValueError(f"Cannot read weights from {file.name!r}. {error}") from error
