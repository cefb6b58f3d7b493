import json
import os
import socket
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import simulated

import anglejax as aj

SCRIPT = Path(__file__).with_name("on_devices.py")


def run(*argument_lists, script=SCRIPT):
    environment = {name: value for name, value in os.environ.items() if "proxy" not in name.lower()}
    environment |= {"JAX_PLATFORMS": "cpu", "PYTHONPATH": os.pathsep.join(map(str, SCRIPT.parents[1:3]))}
    processes = [
        subprocess.Popen([sys.executable, script, *arguments], stdout=subprocess.PIPE, env=environment, text=True)
        for arguments in argument_lists
    ]
    try:
        return [json.loads(process.communicate(timeout=400)[0].splitlines()[-1]) for process in processes]
    finally:
        for process in processes:
            process.kill()


def assert_one_device_answers(answers, method):
    singles = [aj.fit(simulated.population(60, seed, simulated.ETA / 2), method).eta for seed in range(7)]
    np.testing.assert_allclose(answers["batch"], singles, atol=1e-6)
    np.testing.assert_allclose(answers["mixture"], aj.fit_mixture(simulated.clusters()[0], 3, "mle").eta, atol=1e-3)
    with warnings.catch_warnings(action="ignore", category=aj.AngleWarning):
        alone = [aj.fit_mixture(simulated.clusters(300, seed)[0], 3, "mle", restarts=2).eta for seed in range(3)]
    np.testing.assert_allclose(answers["mixtures"], alone, atol=1e-3)


def test_four_devices_give_the_same_answer_and_exchange_only_statistics():
    (answers,) = run([])
    assert answers["devices"] == 4
    assert_one_device_answers(answers, "auto")
    lists = simulated.population(301, unranked="last")
    np.testing.assert_allclose(answers["fit"], aj.fit(lists).eta, atol=1e-3)
    regression = aj.fit_regression(simulated.population(301), {"x": np.arange(301)})
    np.testing.assert_allclose(answers["regression"], regression.summary()["estimate"])

    # At most the G x t sums of 24 restarts, a gradient in the table of all sets of 5 items, and one in 10 coefficients.
    most = {"Clusters": 24 * 3 * 5, "Clusters of one population": 2**5, "Linear of one population": 10}
    for name, size in most.items():
        assert answers[name]["share"] == 1 / 4
        assert answers[name]["kinds"] == ["all-reduce"]
        assert answers[name]["largest"] <= size
    assert answers["Linear of one population"]["calls"] <= 2


def test_two_processes_give_the_same_answer():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    for answers in run([address, "0"], [address, "1"]):
        assert answers["devices"] == 2
        assert_one_device_answers(answers, "mle")


def test_a_mesh_with_explicit_axes_gives_the_same_answer_inside_and_outside_its_context():
    (errors,) = run([], script=SCRIPT.with_name("on_meshes.py"))
    assert len(errors) == 8
    assert all(error < 1e-5 for error in errors.values()), errors
