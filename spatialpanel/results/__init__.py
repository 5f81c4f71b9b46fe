"""Results in the user's labels and row order: tables, summaries, plots and saved files."""
