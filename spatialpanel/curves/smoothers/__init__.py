"""The smoothers as parts of a model: how each sizes, fits and reads its curves."""
