import json
import os
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from structest.runtime.devices import padded_size


@pytest.fixture(scope="module")
def launch(reference):
    def run(devices, processes):
        with socket.socket() as free:
            free.bind(("127.0.0.1", 0))
            port = free.getsockname()[1]
        script = [
            sys.executable,
            Path(__file__).with_name("fit_a_share.py"),
            reference / "survey_panel.csv",
        ]
        environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
        environment |= {"JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"}
        running = [
            subprocess.Popen(
                [*script, str(port), str(rank), str(processes)],
                env=environment,
                stdout=subprocess.PIPE,
            )
            for rank in range(processes)
        ]
        try:
            return [
                json.loads(process.communicate(timeout=400)[0].splitlines()[-1])
                for process in running
            ]
        finally:
            for process in running:
                process.kill()

    return run


@pytest.fixture(scope="module")
def alone(launch):
    return launch(1, 1)[0]


@pytest.mark.parametrize(("devices", "processes"), [(3, 1), (1, 2)])
@pytest.mark.slow
def test_devices_and_processes_give_the_same_fit(launch, alone, devices, processes):
    for shared in launch(devices, processes):
        assert shared[0] == devices * processes
        np.testing.assert_allclose(shared[1:], alone[1:], rtol=0, atol=1e-8)


def test_sizes_are_padded_to_a_few_shapes():
    sizes = np.arange(1025, 2049)
    padded = np.array([padded_size(int(size)) for size in sizes])
    assert len(set(padded)) == 4 and (padded >= sizes).all() and (padded <= 1.25 * sizes).all()
