"""Gaussian-mixture kernels by Langevin dynamics, on torch."""
