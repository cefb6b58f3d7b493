"""Individual scores: each judge or group has an eta of its own, drawn from a normal population."""

from anglejax.inference._individuals._estimate import Estimate, estimate
from anglejax.inference._individuals._panel import Answers, blocks_of, with_effort
from anglejax.inference._individuals._population import Hierarchy
from anglejax.inference._individuals._posterior import Hierarchical, NormalPosterior, root_of
from anglejax.inference._individuals._prediction import judge_log_probs, mean_log_probs
from anglejax.inference._individuals._sites import Normals

__all__ = [
    "Answers",
    "Estimate",
    "Hierarchical",
    "Hierarchy",
    "NormalPosterior",
    "Normals",
    "blocks_of",
    "estimate",
    "judge_log_probs",
    "mean_log_probs",
    "root_of",
    "with_effort",
]
