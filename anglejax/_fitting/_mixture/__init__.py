"""Mixtures of populations."""

from anglejax._fitting._mixture._fit import (
    Request,
    check_data,
    check_request,
    fit_mixture,
    fit_mixture_with,
    set_up,
    starts,
)
from anglejax._fitting._mixture._selection import select_mixture

__all__ = [
    "Request",
    "check_data",
    "check_request",
    "fit_mixture",
    "fit_mixture_with",
    "select_mixture",
    "set_up",
    "starts",
]
