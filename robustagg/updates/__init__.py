"""Containers, screening and the passes over column blocks: the code that touches every parameter."""
