"""What an experiment runs: a grid, defined in Python or read from a file, and the models that it trains."""
