"""The approximations' errors against the exact recursion, in nats."""

import jax
import numpy as np

import anglejax as aj
from benchmarks.measure import directions, model_ranks

MULTIPLES = (1, 5, 50, 200)


def _markdown(header, lines):
    return "\n".join("| " + " | ".join(cells) + " |" for cells in [header, ["---"] * len(header), *lines])


def _normalizers():
    lines = []
    for t in (12, 16, 20):
        shapes = np.array([np.arange(t), np.eye(t)[0], np.arange(t) < t // 2], float)
        shapes -= shapes.mean(1, keepdims=True)
        thetas = np.vstack(
            [shapes / np.linalg.norm(shapes, axis=1, keepdims=True), directions(np.random.default_rng(t), (3, t))]
        )
        exact = [aj.core.log_partition(multiple * t * thetas, "exact") for multiple in MULTIPLES]
        for name in ("sinkhorn", "sphere"):
            errors = [
                aj.core.log_partition(m * t * thetas, name) - truth for m, truth in zip(MULTIPLES, exact, strict=True)
            ]
            lines.append([str(t), name, *(f"{np.abs(error).max():.2f}" for error in errors)])
    caption = "Largest error of log Z over six directions (evenly spaced, one favourite, two halves, three random):\n\n"
    return caption + _markdown(["t", "normaliser", *(f"kappa = {multiple}t" for multiple in MULTIPLES)], lines)


def hide(rng, ranks, unranked, k):
    """Keep k items of each row: the first k, or k at random."""
    if unranked == "last":
        return np.where(ranks <= k, ranks, np.nan)
    kept = np.where(rng.random(ranks.shape).argsort(1) < k, ranks, np.nan)
    return kept if unranked == "gaps" else np.where(np.isnan(kept), np.nan, kept.argsort(1).argsort(1) + 1)


def _likelihoods(t, sizes, n=12):
    rng, multiples = np.random.default_rng(t), (1, 2, 5)
    etas = np.outer(multiples, t * directions(rng, t))
    complete = model_ranks(etas, n)
    log_prob = jax.jit(aj.core.log_prob, static_argnums=(2, 3))
    for unranked in ("last", "gaps", "unknown"):
        for k in sizes:
            cells = []
            for eta, ranks in zip(etas, complete, strict=True):
                rows = hide(rng, ranks, unranked, k)
                errors = log_prob(rows, eta, "sinkhorn", unranked) - log_prob(rows, eta, "exact", unranked)
                cells.append(f"{np.sqrt(np.mean(np.square(errors))):.3f}")
            yield [str(t), unranked, str(k), *cells]


def run():
    with jax.enable_x64(True):
        lines = [*_likelihoods(12, (2, 5, 9)), *_likelihoods(16, (2, 5, 12))]
        caption = "Root mean square error of Sinkhorn's log-probability of 12 simulated rows with k ranked items:\n\n"
        return [
            _normalizers(),
            caption + _markdown(["t", "unranked", "k", "kappa = t", "kappa = 2t", "kappa = 5t"], lines),
        ]
