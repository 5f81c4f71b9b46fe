"""The parts of the model family, and the one concentrated likelihood that composes them.

Arrays of shape (N, T, k) hold k columns over N entities and T periods. Sparse operators number
the cells i T + t.
"""
