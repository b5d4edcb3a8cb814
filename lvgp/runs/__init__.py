"""A finished fit as data: its draws, its record, and the reasons to doubt it."""
