"""The public results, which label what lower layers compute, and all that fits a model again."""
