"""Print how far answers on a mesh from `jax.make_mesh` are from those on one device. Run by test_devices.py."""

import json
import warnings
from contextlib import nullcontext

import jax
import numpy as np
import simulated
from jax.sharding import NamedSharding, PartitionSpec

import anglejax as aj
from anglejax.distributions import AngleRanking

jax.config.update("jax_num_cpu_devices", 4)
warnings.simplefilter("ignore", aj.AngleWarning)
mesh = jax.make_mesh((2, 2), ("judges", "other"))
ranks = np.array([simulated.population(60, seed, simulated.ETA / 2).ranks for seed in range(3)])
clusters = simulated.clusters(300)[0]
lists = np.where(ranks[0] > 2, np.nan, ranks[0]).astype(np.float32)
etas = np.random.default_rng(0).normal(size=lists.shape).astype(np.float32)


def log_prob(eta, rows):
    return AngleRanking.from_natural(eta, "sinkhorn", "unknown", ties=False).log_prob(rows).sum()


def answers(devices, split):
    return {
        "batch": aj.fit_many(ranks=ranks, method="mle", devices=devices).eta,
        "mixture": aj.fit_mixture(clusters, 3, "mle", restarts=2, devices=devices).eta,
        "shared eta": jax.jit(jax.grad(lambda eta, rows: aj.core.log_prob(rows, eta, unranked="last").sum()))(
            etas[0], split(lists)
        ),
        "own etas": jax.jit(jax.grad(log_prob))(split(etas), split(lists)),
    }


def on_mesh(array):
    return jax.device_put(array, NamedSharding(mesh, PartitionSpec("judges")))


expected, errors = answers(None, np.asarray), {}
for scope in ("plain", "set_mesh"):
    with jax.set_mesh(mesh) if scope == "set_mesh" else nullcontext():
        for name, found in answers(mesh, on_mesh).items():
            errors[f"{name}, {scope}"] = float(np.abs(np.asarray(found) - np.asarray(expected[name])).max())
        assert jax.sharding.get_abstract_mesh().empty == (scope == "plain")
print(json.dumps(errors))
