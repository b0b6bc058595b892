"""Flux scale, sky, noise, whitening and score of a difference. Private."""
