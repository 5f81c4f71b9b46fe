"""The parts of a model's equation. Each class owns its names, its mathematics and its words.

Arrays of shape (N, T, k) hold k columns over N entities and T periods. Sparse operators number
the cells i T + t.
"""
