"""A book from day to day: its marks, the change in its value, and scenarios."""
