"""Full revaluation in a market whose date, spot, carry or implied vols have moved."""
