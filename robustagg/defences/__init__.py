"""Small point sets in, weights or mixing matrices out."""
