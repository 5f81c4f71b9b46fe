"""Build unnormalised sparse matrices from grids."""

from scipy import sparse

from spatialpanel._checks import check_choice, check_count
from spatialpanel.weights.limits import check_entities


def lattice(rows: int, cols: int, contiguity: str) -> sparse.csr_array:
    """The 0/1 contiguity of a grid."""
    check_count("rows", rows, 1)
    check_count("cols", cols, 1)
    check_entities("Cells in the lattice", int(rows) * int(cols))
    check_choice("contiguity", contiguity, ("rook", "queen"))
    down, across = (
        sparse.eye_array(n, k=1) + sparse.eye_array(n, k=-1) if n > 1 else sparse.csr_array((1, 1))
        for n in (rows, cols)
    )
    links = sparse.kron(down, sparse.eye_array(cols)) + sparse.kron(sparse.eye_array(rows), across)
    if contiguity == "queen":
        links = links + sparse.kron(down, across)
    return sparse.csr_array(links)
