"""The change of coordinates under which the posterior is nearly standard normal."""
