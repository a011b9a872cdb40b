"""A standard Flower app that aggregates with the geometric median."""
