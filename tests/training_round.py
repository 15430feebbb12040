"""One round of all that is stored for training, for each kind of deployment to go through."""

import numpy as np

from subspace_cusum import Client
from tests.servers import wait_until

KEEP_ONE = ("--keep-training-size", "100kB")


def go_through_training(server):
    values = np.random.default_rng(0).standard_normal((9000, 3))
    values[8500:, 0] += 20
    times = np.datetime64("2026-01-01T00:00") + np.arange(9000)
    with Client(server.url) as client:
        assert client.train("s", values[:3000], channels=["a", "b", "c"])["baseline"] == 1
        client.send("s", values[3000:6000], times[3000:6000])
        assert client.train("s", exclude=[(0, 100)])["baseline"] == 2
        wait_until(lambda: not client.baselines("s")[0]["kept_bytes"], "retention")
        assert client.retune("s", context=["c"], arl=1e9)["baseline"] == 3
        assert client.activate("s", 2)["settings"]["context"] is None
        [alarm] = client.send("s", values[6000:], times[6000:])["events"]
        [again] = client.backtest("s", start=3000, baseline="in_force")["events"]
        assert again["index"] == alarm["index"]
        assert "<h3>s</h3>" in server.http.get("/report?from=2026-01-01&to=2026-01-09").text
        client.delete("s")
    assert server.metric('retained_bytes{kind="training"}') == 0
