"""A fit's curves at the points that a user asks for, with their bands and tests."""
