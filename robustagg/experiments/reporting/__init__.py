"""Finished runs: stored, summarised, and shown as a page."""
