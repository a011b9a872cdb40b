"""Train a grid's runs, on one core or many, and resume them."""
