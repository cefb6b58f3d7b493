"""Fit individual scores."""

from anglejax._fitting._individuals._fit import fit_individuals, fit_population

__all__ = ["fit_individuals", "fit_population"]
