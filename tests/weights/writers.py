"""Write tables and weights as other programs do, from the layouts that those programs document."""

import struct

import numpy as np
import pandas as pd


def write_table(path, rows, **how):
    """Rows of typed cells, with None for a blank, in the format of the path's ending."""
    end = path.suffix
    if end == ".xls":
        import xlwt

        book = xlwt.Workbook()
        page = book.add_sheet("w")
        for y, row in enumerate(rows):
            for x, cell in enumerate(row):
                page.write(y, x, cell)
        book.save(path)
    elif end == ".wk1":
        path.write_bytes(wk1_bytes(rows))
    elif end == ".dbf":
        path.write_bytes(dbf_bytes(rows[0], rows[1:]))
    elif end == ".dta":
        pd.DataFrame(rows[1:], columns=rows[0]).to_stata(path, write_index=False, version=118)
    elif end == ".xlsx":
        pd.DataFrame(rows, dtype=object).to_excel(path, header=False, index=False)
    else:
        sep, decimal = how.get("sep", ","), how.get("decimal", ".")

        def spelt(cell):
            text = "" if cell is None else str(cell)
            return text.replace(".", decimal) if isinstance(cell, float) else text

        path.write_text("".join(sep.join(map(spelt, row)) + "\n" for row in rows), "utf-8")
    return path


def wk1_bytes(rows):
    """Records of a kind and a length; a cell holds its format, column, row and value."""
    records = [(0, b"\x06\x04")]
    for y, row in enumerate(rows):
        for x, cell in enumerate(row):
            place = struct.pack("<BHH", 255, x, y)
            if isinstance(cell, str):
                records.append((15, place + b"'" + cell.encode() + b"\0"))
            elif isinstance(cell, int) and abs(cell) < 2**15:
                records.append((13, place + struct.pack("<h", cell)))
            elif cell is not None:
                records.append((14, place + struct.pack("<d", cell)))
    return b"".join(struct.pack("<HH", kind, len(x)) + x for kind, x in [*records, (1, b"")])


def dbf_bytes(names, rows, deleted=()):
    """A dBASE III table, all of whose fields are 24 bytes wide."""
    raw = struct.pack(
        "<4BIHH20x", 3, 120, 1, 1, len(rows), 33 + 32 * len(names), 1 + 24 * len(names)
    )
    for name, cells in zip(names, zip(*rows)):
        kind = b"C" if any(isinstance(cell, str) for cell in cells) else b"N"
        decimals = 9 * any(isinstance(cell, float) for cell in cells)
        raw += struct.pack("<11sc4xBB14x", name.encode(), kind, 24, decimals)
    raw += b"\r"
    for at, row in enumerate(rows):
        cells = (b"" if cell is None else str(cell).encode() for cell in row)
        raw += (b"*" if at in deleted else b" ") + b"".join(cell.rjust(24) for cell in cells)
    return raw + b"\x1a"


def swm_bytes(values, ids, fixed=False):
    """ArcGIS's records: ID, count, neighbours, their weights (one if ``fixed``), and their sum."""
    head = b"VERSION@10.1;UNIQUEID@ID;SPATIALREFNAME@Unknown;FIXEDWEIGHTS@True\n"
    raw = (head if fixed else b"ID;Unknown\n") + struct.pack("<2i", len(ids), 0)
    for label, row in zip(ids, values):
        near = np.flatnonzero(row)
        raw += struct.pack("<2i", label, len(near))
        if near.size:
            weights = [*row[near][: 1 if fixed else None], row.sum()]
            raw += np.array(ids, "<i4")[near].tobytes() + np.array(weights, "<f8").tobytes()
    return raw


def lines(rows):
    """Text with a line for each row of words."""
    return "".join(" ".join(map(str, row)) + "\n" for row in rows)
