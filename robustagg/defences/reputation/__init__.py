"""A defence that remembers: from the exact median, one step towards the mean of the clients that have earned trust."""
