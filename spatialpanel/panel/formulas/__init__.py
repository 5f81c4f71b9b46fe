"""From formulas and a user's frame to named columns, for the sample and for new rows."""
