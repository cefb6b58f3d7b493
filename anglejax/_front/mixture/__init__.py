"""Mixtures of populations."""
