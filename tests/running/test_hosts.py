import socket
import subprocess
import sys

import numpy as np
import pytest

from tests.running import host
from tests.tables import covariates, fitted
from tsbart_jax import load


@pytest.mark.slow
def test_two_processes_match_one_and_a_lost_peer_is_an_error(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    commands = [
        [sys.executable, "-m", host.__name__, str(port), str(i), str(tmp_path / "model")]
        for i in (0, 1)
    ]
    with (tmp_path / "log").open("w") as log:
        first, second = (subprocess.Popen(command, stderr=log) for command in commands)
    try:
        assert second.wait(400) == 9, (tmp_path / "log").read_text()
        assert first.wait(3 * host.HEARTBEAT_SECONDS) != 0
    finally:
        first.kill()
        second.kill()
    whole, X = fitted(**host.SETTINGS), covariates()
    for number in (0, 1):
        apart = load(tmp_path / f"model{number}")
        np.testing.assert_allclose(apart.predict_draws(X), whole.predict_draws(X), atol=1e-4)
        assert apart.waic_ == pytest.approx(whole.waic_, rel=1e-4)
