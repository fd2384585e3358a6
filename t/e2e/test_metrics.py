"""The HTTP server of --metrics."""
import contextlib
import http.client
import os
import re
import resource
import socket
import subprocess
import time

import pytest
from certificates import Authority, tls_flags
from harness import PATIENCE, free_port, tool, wait_until


@pytest.fixture
def server(start):
    port = free_port()
    running = start("--metrics", f"127.0.0.1:{port}")
    running.web = ("127.0.0.1", port)
    return running


def fetch(server, path, method="GET", **request):
    with contextlib.closing(http.client.HTTPConnection(*server.web, timeout=PATIENCE)) as web:
        web.request(method, path, **request)
        reply = web.getresponse()
        return reply.status, reply.read().decode()


def test_metrics_have_the_exporters_names_and_pass_promtool(server):
    with server.connect() as client:
        client.store(b'<script>"{}', b"value")
        assert client.get(b'<script>"{}') == b"value"
        assert client.get(b"absent") is None
        client.expect(b'cas <script>"{} 0 0 1 99999\r\nv\r\n', b"EXISTS\r\n")
        stats, slabs = client.stats(), client.stats("slabs")
    status, text = fetch(server, "/metrics")
    samples = dict(line.split(" ") for line in text.splitlines() if line[0] != "#")
    assert status == 200 and "<script" not in text
    assert {
        "memcached_up": "1",
        'memcached_version{version="1.6.42"}': "1",
        'memcached_commands_total{command="get",status="hit"}': "1",
        'memcached_commands_total{command="get",status="miss"}': "1",
        'memcached_commands_total{command="set",status="hit"}': "1",
        'memcached_commands_total{command="cas",status="badval"}': "1",
        'memcached_slab_commands_total{command="get",slab="1",status="hit"}': "1",
        'memcached_slab_current_items{slab="1"}': "1",
        'memcached_slab_chunk_size_bytes{slab="1"}': str(slabs["1:chunk_size"]),
        "memcached_current_bytes": str(stats["bytes"]),
        "memcached_malloced_bytes": str(slabs["total_malloced"]),
        "memcached_limit_bytes": str(64 << 20),
        'memcached_slab_mem_requested_bytes{slab="1"}': str(stats["bytes"]),
        'memcached_slab_items_tailrepairs_total{slab="1"}': "0",
        'memcached_slab_lru_hits_total{lru="cold",slab="1"}': "1",
        "memcached_process_resident_memory_bytes": samples["process_resident_memory_bytes"],
        "memcached_process_max_fds":
            str(resource.prlimit(server.process.pid, resource.RLIMIT_NOFILE)[0]),
    }.items() <= samples.items()
    started = int(samples["memcached_process_start_time_seconds"])
    assert started == pytest.approx(stats["time"] - stats["uptime"], abs=2)
    assert int(samples["memcached_process_open_fds"]) == pytest.approx(
        len(os.listdir(f"/proc/{server.process.pid}/fd")), abs=3)
    assert float(samples["memcached_process_cpu_seconds_total"]) >= float(stats["rusage_user"])
    verdict = subprocess.run([tool("promtool"), "check", "metrics"], input=text, text=True,
                             capture_output=True, timeout=PATIENCE)
    assert (verdict.returncode, verdict.stderr) == (0, "")


def test_the_page_is_self_contained_and_reads_metrics_that_exist(server, start, tmp_path):
    port, plain = free_port(), free_port()
    optional = start("--metrics", f"127.0.0.1:{port}", "-e", tmp_path / "cache",
                     "-o", f"ext_path={tmp_path}/tier:64m", "-l", f"notls:127.0.0.1:{plain}",
                     *tls_flags(Authority(tmp_path).issue("server")))
    optional.web, optional.port = ("127.0.0.1", port), plain
    metrics = ""
    for daemon in server, optional:  # one with a disk tier has no forecast
        with daemon.connect() as client:
            client.store(b"key", b"value")
        metrics += fetch(daemon, "/metrics")[1]
    status, page = fetch(server, "/")
    assert status == 200 and not re.search(r"https?:|src=|innerHTML", page)
    used = set(re.findall(r"(?:memcached|nbqcached)_\w+", page))
    assert len(used) > 40 and used - set(re.findall(r"^\w+", metrics, re.M)) == set()


def test_metrics_name_the_host_and_all_addresses(start):
    port, second = free_port(), free_port()
    server = start("--metrics", f"127.0.0.1:{port}", "-l", f"127.0.0.1:{second}")
    server.web = ("127.0.0.1", port)
    server.stats()
    assert {
        f'nbqcached_host_info{{hostname="{socket.gethostname()}"}} 1',
        f'nbqcached_listen_info{{addresses="127.0.0.1:{server.port},127.0.0.1:{second}"}} 1',
    } <= set(fetch(server, "/metrics")[1].splitlines())


def test_healthz_answers_and_bad_requests_are_refused(server):
    assert fetch(server, "/healthz?probe") == (200, "ok\n")
    assert fetch(server, "/healthz", "HEAD") == (200, "")
    status, body = fetch(server, "/<script>")
    assert status == 404 and "script" not in body
    assert fetch(server, "/metrics", "DELETE")[0] in (405, 501)
    assert fetch(server, "/healthz", headers={"Padding": "x" * 20000})[0] in (400, 413)
    assert fetch(server, "/healthz") == (200, "ok\n")


def test_idle_web_clients_hold_a_bounded_number_of_descriptors(server):
    def descriptors():
        return len(os.listdir(f"/proc/{server.process.pid}/fd"))

    with contextlib.ExitStack() as crowd:
        for _ in range(330):
            crowd.enter_context(socket.create_connection(server.web, PATIENCE))
        wait_until(lambda: descriptors() > 100, "web clients to be accepted")
        time.sleep(0.3)  # a daemon without a bound would accept the rest meanwhile
        assert descriptors() <= server.stats()["reserved_fds"] + 1 < 330
    assert fetch(server, "/healthz") == (200, "ok\n")
