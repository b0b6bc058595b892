"""Putting images on common pixels."""
