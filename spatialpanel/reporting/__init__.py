"""Summaries, regression tables, their file formats, and plots."""
