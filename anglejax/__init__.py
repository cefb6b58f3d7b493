"""Bayesian analysis of rankings with angle-based models."""
