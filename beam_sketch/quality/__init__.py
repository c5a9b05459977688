"""How good a sketch is: statistics, bounds, estimates and the report."""
