"""From measured updates to one coefficient per client."""
