"""`stats forecast` as an operator sees it."""
import urllib.request

import pytest

import harness

SETTINGS = [*(f"memory_{percent}" for percent in (25, 50, 100, 200, 400)), "policy_nbq-adaptive",
            "factor_1.08"]


def test_it_is_on_by_default_and_reaches_metrics(start):
    port = harness.free_port()
    server = start("--metrics", f"127.0.0.1:{port}")
    with server.connect() as client:
        for key in [b"%d" % number for number in range(10)] * 4:
            if client.get(key) is None:
                client.store(key, b"value")
        harness.wait_until(lambda: client.stats("forecast")["sampled_reads"] == 40, "the shadows")
        forecast = client.stats("forecast")
        assert forecast["advice"] == "the sample is too small to tell"
        assert [forecast[f"{name}:miss_ratio"] for name in SETTINGS] == ["0.2500"] * len(SETTINGS)

        with urllib.request.urlopen(f"http://127.0.0.1:{port}/metrics") as reply:
            metrics = reply.read().decode().splitlines()
        assert "nbqcached_forecast_reads_total 40" in metrics
        for name in SETTINGS:
            assert f'nbqcached_forecast_misses_total{{settings="{name}"}} 10' in metrics

        client.expect(b"stats reset\r\n", b"RESET\r\n")
        assert client.stats("forecast")["memory_25:miss_ratio"] == "0.0000"


def test_the_other_policy_is_the_one_that_does_not_run(start):
    assert "policy_nbq-clock:miss_ratio" in start("--policy", "nbq-adaptive").stats("forecast")


@pytest.mark.parametrize("flags, cause", [(["-o", "no_forecast"], "-o no_forecast"),
                                          (["-M"], "-M"), (["-m", 16], "-m was under 32")])
def test_without_a_forecast_it_says_why(start, flags, cause):
    forecast = start(*flags).stats("forecast")
    assert list(forecast) == ["status", "advice"] and forecast["status"] == "off"
    assert forecast["advice"].startswith(f"there is no forecast, because {cause}")
