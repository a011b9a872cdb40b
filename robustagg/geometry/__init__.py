"""From passes over the updates to a small point set, measured precisely enough for its median."""
