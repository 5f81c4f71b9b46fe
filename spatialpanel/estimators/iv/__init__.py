"""Estimation by instruments and moments, which needs no determinant."""
