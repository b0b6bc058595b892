"""Synthetic PSFs and star fields."""
