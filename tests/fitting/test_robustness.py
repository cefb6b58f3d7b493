"""Hangs, crashes and Ctrl-C. What could take the test process down with it runs in a process of its own."""

import io
import json
import os
import queue
import signal
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import jax
import numpy as np
import pytest
import simulated

import anglejax as aj
from anglejax._runtime import _compiled, _progress

needs_linux = pytest.mark.skipif(not _compiled.count_maps(), reason="reads Linux's list of memory maps")
# These limits tell a hang from an answer on a busy machine. They are not targets for speed.
HANG_SECONDS, INTERRUPT_SECONDS = 300, 10
PRELUDE = """
import json, signal, sys, warnings
import numpy as np
import anglejax as aj

signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job starts with it ignored.
warnings.simplefilter("ignore", aj.AngleWarning)
rng = np.random.default_rng(0)

def noisy(*shape, top=None):
    ranks = (np.linspace(0, 1, shape[-1]) + rng.normal(size=shape)).argsort(-1).argsort(-1) + 1
    return ranks if top is None else np.where(ranks > top, np.nan, ranks)
"""


def command(code):
    environment = os.environ | {"JAX_PLATFORMS": "cpu", "PYTHONPATH": str(Path(aj.__file__).parents[1])}
    return {"args": [sys.executable, "-c", PRELUDE + code], "env": environment, "text": True}


def answer_of(code):
    """What the code prints as JSON in a fresh process."""
    run = subprocess.run(**command(code), capture_output=True, timeout=HANG_SECONDS, check=False)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout)


def test_variational_inference_with_an_eta_for_each_judge_finishes(monkeypatch):
    """Each step solves hundreds of small systems in several independent stacks, which can hold all of XLA's threads."""
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "1")
    code = """
import jax, numpyro
from numpyro.distributions import Normal
from numpyro.infer import SVI, Trace_ELBO, autoguide
from anglejax.distributions import AngleRanking

ranks = np.full((493, 16), np.nan)
np.put_along_axis(ranks, np.sort(rng.random(ranks.shape).argsort(1)[:, :3]), np.array([[1.0, 2, 3]]), axis=1)

def model():
    mu = numpyro.sample("mu", Normal(0, 5).expand([16]).to_event(1))
    loadings = numpyro.sample("loadings", Normal(0, 2).expand([16, 2]).to_event(2))
    with numpyro.plate("judges", len(ranks)):
        z = numpyro.sample("z", Normal().expand([2]).to_event(1))
        ranking = AngleRanking.from_natural(mu + z @ loadings.T, unranked="unknown", ties=False)
        numpyro.sample("ranks", ranking, obs=ranks)

svi = SVI(model, autoguide.AutoNormal(model), numpyro.optim.Adam(0.2), Trace_ELBO())
state, update, losses = svi.init(jax.random.key(0)), jax.jit(svi.update), []
for _ in range(60):
    state, loss = update(state)
    losses.append(float(loss))
print(json.dumps([losses, svi.get_params(state)["mu_auto_loc"].tolist()]))
"""
    losses, mu = answer_of(code)
    assert np.isfinite(losses).all()
    assert np.corrcoef(mu, np.arange(16))[0, 1] > 0.9  # Every judge ranks the items in the order of their numbers.


def test_thousands_of_data_sets_finish_for_every_number_of_items():
    code = """
data, errors = aj.datasets.load_example(), {}
errors["example"] = abs(aj.fit_many(ranks=np.tile(data.ranks, (3000, 1, 1))).kappa / aj.fit(data).kappa - 1).max()
for t in range(2, 21):
    ranks, copies = noisy(4, 80, t), 500 if t <= 10 else 200  # Either way the threads share several chunks.
    kappas = aj.fit_many(ranks=np.tile(ranks, (copies, 1, 1))).kappa.reshape(copies, 4)
    errors[t] = abs(kappas / [aj.fit(aj.Rankings.from_ranks(own)).kappa for own in ranks] - 1).max()
print(json.dumps([errors, "jax" in sys.modules]))
"""
    errors, has_loaded_jax = answer_of(code)
    assert len(errors) == 20
    assert all(error < 1e-4 for error in errors.values()), errors
    assert not has_loaded_jax


def test_thousands_of_compiled_fits_finish():
    """Calls of JAX's batched `eigh` from two threads once deadlocked on these data."""
    code = """
import jax
data = aj.datasets.load_example()
batch = aj.fit_many(ranks=np.tile(data.ranks, (3000, 1, 1)), devices=jax.devices())
print(abs(batch.kappa / aj.fit(data).kappa - 1).max())
"""
    assert answer_of(code) < 1e-6


@needs_linux
def test_300_shapes_leave_memory_and_maps_flat():
    code = """
from pathlib import Path
from anglejax._runtime._compiled import count_maps
shapes, usage = [(t, k) for t in range(4, 10) for k in (2, 3)] + [(10, 2), (14, 14), (21, 21)], []
for number in range(300):
    t, k = shapes[number % len(shapes)]
    repr(aj.fit(aj.Rankings.from_ranks(noisy(100 + number, t, top=k), unranked="last")))
    usage.append((count_maps(), int(Path("/proc/self/statm").read_text().split()[1])))
print(json.dumps(usage))
"""
    usage = np.array(answer_of(code))
    assert (usage[-30:].max(0) < 1.2 * usage[30:60].max(0)).all()


@needs_linux
@pytest.mark.parametrize(("limit", "value"), [("MOST_MAPS", 100), ("MOST_TRACES", 3)])
def test_the_package_releases_its_own_programs_and_keeps_the_users(limit, value, monkeypatch, compilations):
    users = jax.jit(lambda values: values + 1)
    users(np.ones(3))

    def held_after(n_items):
        ranks = np.array([[1, 2, *[np.nan] * (n_items - 2)]])
        log_prob = aj.core.log_prob(ranks, np.zeros(n_items), unranked="last")
        np.testing.assert_allclose(log_prob, -np.log(n_items * (n_items - 1)), rtol=1e-5)
        return _compiled.count_maps(), len(jax.devices()[0].client.live_executables())

    monkeypatch.setattr(_compiled, "_PROGRAMS", _compiled._Programs())
    unbounded = np.array([held_after(n_items) for n_items in range(3, 9)])
    monkeypatch.setattr(_compiled, limit, value)
    bounded = np.array([held_after(n_items) for n_items in range(3, 9)])
    assert (np.diff(unbounded[:, 1]) > 0).all()
    assert (bounded < unbounded[-1]).all()
    # Freed maps merge with their neighbours, so the later releases show more surely in the count of programs.
    assert (np.diff([unbounded[-1, 1], *bounded[:, 1]]) < 0).sum() >= 2
    with compilations() as count:
        users(np.ones(3))
    assert count == [0]


# Each would run far longer than the few seconds after which progress shows.
LONG_CALLS = {
    "fit": 'aj.fit(aj.Rankings.from_ranks(noisy(5000, 14, top=8), unranked="unknown"), normalizer="exact")',
    "mixture": 'aj.fit_mixture(aj.Rankings.from_ranks(noisy(8000, 60, top=20), unranked="unknown"), 8)',
    "batch": "aj.fit_many(ranks=np.tile(noisy(50, 12).astype('i1'), (100000, 1, 1)))",
    "batch of mixtures": "aj.fit_many(ranks=np.tile(noisy(200, 8).astype('i1'), (5000, 1, 1)), n_clusters=3)",
}


@pytest.mark.skipif(sys.platform == "win32", reason="sends a POSIX signal")
@pytest.mark.parametrize("name", LONG_CALLS)
def test_a_long_call_shows_progress_unasked_and_stops_on_ctrl_c(name):
    with subprocess.Popen(**command(LONG_CALLS[name]), stderr=subprocess.PIPE) as process:
        lines = queue.SimpleQueue()
        reader = threading.Thread(target=lambda: [*map(lines.put, process.stderr), lines.put("")])
        reader.start()
        try:
            assert lines.get(timeout=HANG_SECONDS).startswith("anglejax: ")
            process.send_signal(signal.SIGINT)
            assert process.wait(INTERRUPT_SECONDS) == -signal.SIGINT
        finally:
            process.kill()
            reader.join()
    assert "KeyboardInterrupt\n" in iter(lines.get, "")


def test_a_terminal_gets_a_bar(monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    monkeypatch.setattr(sys, "stderr", Terminal())
    datasets = [simulated.population(seed=seed) for seed in range(3)]
    aj.fit_many(datasets)
    assert not sys.stderr.getvalue()
    aj.fit_many(datasets, progress=True)
    assert "/3 [" in sys.stderr.getvalue()


def test_a_log_file_gets_few_lines_in_a_long_run(monkeypatch, capsys):
    """Each reading of this clock is a minute later, so the batch seems to take hours."""
    clock = iter(range(0, 10**9, 60))
    monkeypatch.setattr(_progress, "time", SimpleNamespace(monotonic=lambda: next(clock)))
    aj.fit_many([simulated.population()] * 200)
    lines = capsys.readouterr().err.splitlines()
    assert next(clock) > 3 * 3600
    assert 3 <= len(lines) <= 15
    assert all(line.startswith("anglejax: ") and "/200 data sets" in line for line in lines)
