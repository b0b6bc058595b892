"""Putting images on one pixel grid. Private."""
