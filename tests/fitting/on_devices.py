"""Fit each kind of model over all devices and print the answers. Run by test_devices.py."""

import json
import math
import re
import sys

import jax

if len(sys.argv) > 1:
    jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), coordinator_bind_address=sys.argv[1])
else:
    jax.config.update("jax_num_cpu_devices", 4)

import numpy as np
import simulated

import anglejax as aj
from anglejax.inference._engine import _devices

programs, run_stretch = {}, _devices.run_stretch


def watched(target, states, max_steps):
    """Record how each model's rows are split, what its devices exchange, and how often the host calls."""
    is_one = target.evidence is not None or states.point.shape[-1] == target.model.width
    name = type(target.model).__name__ + " of one population" * is_one
    if name not in programs:
        program = jax.jit(run_stretch.__wrapped__).lower(target, states, max_steps).compile()
        kinds = r"= (.*?) (all-gather|all-to-all|all-reduce|collective-permute)(?:-start)?\("
        found = re.findall(kinds, program.as_text())
        sizes = [
            math.prod(map(int, re.findall(r"\d+", shape)))
            for text, _ in found
            for shape in re.findall(r"\[.*?\]", text)
        ]
        largest = max((part for part in jax.tree.leaves(target) if part.ndim), key=len)
        share = len(largest.addressable_shards[0].data) / len(largest)
        kinds = sorted({kind for _, kind in found})
        programs[name] = {"program": program, "kinds": kinds, "largest": max(sizes), "share": share, "calls": 0}
    programs[name]["calls"] += 1
    return programs[name]["program"](target, states, max_steps)


# Each process compiles for itself, so two of them take the method that compiles faster.
method = "mle" if len(sys.argv) > 1 else "auto"
ranks = np.array([simulated.population(60, seed, simulated.ETA / 2).ranks for seed in range(7)])
batch = aj.fit_many(ranks=ranks, method=method, devices=jax.devices())
sets = [simulated.clusters(300, seed)[0] for seed in range(3)]
mixtures = aj.fit_many(sets, 3, "mle", restarts=2, devices=jax.devices())
_devices.run_stretch = watched
mixture = aj.fit_mixture(simulated.clusters()[0], 3, "mle", devices=jax.devices())
answers = {"devices": jax.device_count(), "batch": batch.eta.tolist(), "mixture": mixture.eta.tolist()}
answers |= {"mixtures": mixtures.eta.tolist(), "steps": len(mixture.trace)}
if len(sys.argv) == 1:
    lists, people = simulated.population(301, unranked="last"), {"x": np.arange(301)}
    answers["fit"] = aj.fit(lists, devices=jax.devices()).eta.tolist()
    answers["regression"] = (
        aj.fit_regression(simulated.population(301), people, devices=jax.devices()).summary()["estimate"].tolist()
    )
print(json.dumps(answers | {name: own | {"program": None} for name, own in programs.items()}))
