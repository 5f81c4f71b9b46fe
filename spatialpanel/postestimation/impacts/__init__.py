"""Direct, indirect and total effects of terms, variables and events, at any horizon."""
