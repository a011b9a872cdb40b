"""What to run: a grid in Python or from a file, and its models."""
