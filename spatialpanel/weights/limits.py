"""The sizes past which a build or a file is refused before it takes any memory."""

from spatialpanel._checks import check_size

MOST_ENTITIES = 10_000_000
MOST_LINKS = 25_000_000
MOST_TABLE_ENTITIES = 10_000
MOST_FILE_BYTES = 1_000_000_000


def check_entities(what: str, count: int) -> None:
    """Refuse more entities than any model could be fitted to."""
    check_size(what, count, MOST_ENTITIES, 100 * count, "Check that this size is meant.")


def check_links(what: str, count: int, advice: str) -> None:
    """Refuse more links than fit in memory while they are being assembled."""
    check_size(what, count, MOST_LINKS, 80 * count, advice)


def check_table(count: int) -> None:
    """Refuse a matrix that is too large to spell out cell by cell."""
    advice = "Use a sparse form: an edge list (layout='edges'), GWT or Matrix Market."
    check_size("Entities in a full matrix", count, MOST_TABLE_ENTITIES, 40 * count**2, advice)


def check_bytes(what: str, count: int) -> None:
    """Refuse a file that is too large to hold in memory as text."""
    advice = "Check that it holds weights, and store them in a sparse form."
    check_size(what, count, MOST_FILE_BYTES, 10 * count, advice)
