"""How much accuracy an aggregation rule loses, on many small federations under many faults."""
