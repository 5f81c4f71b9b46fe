"""The estimators, a folder each, and what they share: their base class and their equations."""
