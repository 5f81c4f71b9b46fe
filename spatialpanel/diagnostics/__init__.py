"""Tests of data and of fits: Moran's I, unit roots, specification and assumptions."""
