"""Difference images."""
