"""Regression of rankings on covariates: its model, design, cross-validation and information."""

from anglejax.inference._regression._cross_validation import chosen_strength, cross_validate
from anglejax.inference._regression._design import Design
from anglejax.inference._regression._effects import Effects
from anglejax.inference._regression._estimate import Estimate, estimate
from anglejax.inference._regression._information import may_be_false_maximum
from anglejax.inference._regression._objective import FIRST_NODES, Objective, own_log_probs, penalised
from anglejax.inference._regression._robust import robust_root

__all__ = [
    "FIRST_NODES",
    "Design",
    "Effects",
    "Estimate",
    "Objective",
    "chosen_strength",
    "cross_validate",
    "estimate",
    "may_be_false_maximum",
    "own_log_probs",
    "penalised",
    "robust_root",
]
