"""Linear algebra, traces, searches and derivatives on plain arrays, which know of no model."""
