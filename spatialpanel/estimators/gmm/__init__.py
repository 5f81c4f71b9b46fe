"""Difference and system GMM, whose instruments are the variables' own past."""
