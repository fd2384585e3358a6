"""nbq-load against real servers, whose counters must agree, and against faulty ones."""
import contextlib
import json
import os
import pty
import random
import resource
import signal
import socket
import subprocess
import threading
import time

import pytest

import harness
from sockets import allow_descriptors

LOAD = str(harness.BUILD / "nbq-load")
PROTOCOLS = ["text", "meta", "binary"]


def launch(server, words, **options):
    address = f"127.0.0.1:{server.port}" if hasattr(server, "port") else str(server)
    pipes = dict.fromkeys(["stdin", "stdout", "stderr"], subprocess.PIPE)
    return subprocess.Popen([LOAD, "--server", address, "--json", "--timeout",
                             str(harness.PATIENCE), *words.split()], **{**pipes, **options})


def finish(process, status=0, feed=b""):
    try:
        out, err = process.communicate(feed, timeout=2 * harness.PATIENCE)
    finally:
        process.kill()
    assert process.returncode == status, err
    report = json.loads(out)
    assert (report["error"] is None) == (status == 0)
    assert status == 0 or err.startswith(b"nbq-load: ")
    return report


def load(server, words, status=0, feed=b"", **options):
    return finish(launch(server, words, **options), status, feed)


def without_server(*words):
    return subprocess.run([LOAD, *map(str, words)], capture_output=True, text=True,
                          timeout=harness.PATIENCE)


@pytest.fixture(params=["nbqcached", "memcached"])
def start_either(request, start):
    program = harness.NBQCACHED if request.param == "nbqcached" else harness.tool("memcached")

    def start_server(*flags):
        server = start("-t", 1, *flags, program=program)
        if request.param == "memcached":
            # It takes a second to stop by itself.
            request.addfinalizer(lambda: (server.process.kill(), server.process.wait()))
        return server
    return start_server


def assert_agrees(report, stats):
    phases = [phase for phase in (report, report["preload"], report["warmup"]) if phase]
    for theirs, ours in {
        "get_hits": ["hits"], "get_misses": ["misses"], "cmd_get": ["gets"],
        "cmd_set": ["sets", "adds", "replaces", "fills"], "delete_misses": ["delete_misses"],
    }.items():
        assert stats[theirs] == sum(phase[key] for phase in phases for key in ours), theirs
    assert stats["delete_hits"] + stats["delete_misses"] == sum(one["deletes"] for one in phases)


def test_the_plain_command_agrees_with_the_servers_counters(start_either):
    server = start_either()
    report, stats = load(server, "--requests 3001"), server.stats()
    assert_agrees(report, stats)
    assert report["requests"] == stats["cmd_get"] + stats["cmd_set"] == 3001
    assert report["hits"] and report["misses"] and 220 < report["sets"] < 380
    latencies = [report["latency_us"][key] for key in ("p50", "p90", "p99", "p99.9", "max")]
    assert latencies == sorted(latencies) and latencies[0] > 0


@pytest.mark.parametrize("multiget", [1, 7])
@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_every_option_at_once_agrees_with_the_servers_counters(start_either, protocol, multiget):
    server = start_either()
    report = load(server, f"--protocol {protocol} --multiget {multiget} --requests 2000 -t 2 "
                  "--connections 5 --pipeline 6 --keys 300 --preload --warmup 500 --look-aside "
                  "--mix get=5,set=1,add=1,replace=1,delete=2 --key-size uniform:8,250 "
                  "--value-size 0=1,5=1,300=5,20k=1 --ttl 1h")
    assert_agrees(report, server.stats())
    writes = sum(report[key] for key in ("sets", "adds", "replaces", "deletes"))
    assert report["requests"] == writes + report["gets"] / multiget == 2000
    assert (report["preload"]["sets"], report["warmup"]["requests"]) == (300, 500)
    assert report["fills"] == report["misses"] > 0 and report["not_stored"] > 0


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_values_larger_than_socket_buffers_travel_whole(start, protocol):
    report = load(start("-I", "8m", "-m", 128), f"--protocol {protocol} --value-size 5m --keys 3 "
                  "--preload --requests 8 --pipeline 4 --connections 1 --mix get=2,set=1")
    assert report["hits"] == report["gets"] > 0 and report["bytes_received"] > report["hits"] * 5e6


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_refused_stores_are_counted_and_fail_the_run(start_either, protocol):
    report = load(start_either(), f"--protocol {protocol} --value-size 2m --mix set=1 -n 3", 1)
    assert (report["errors"], report["complete"]) == (3, True) and "large" in report["error"]


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_keys_are_saved_reused_and_stored_with_their_size_and_ttl(start, tmp_path, protocol):
    path = tmp_path / "keys"
    without_server("--keys", 200, "--key-size", "12=1,40=1", "--key-prefix", "p:",
                   "--write-keys", path).check_returncode()
    keys = path.read_bytes().split()
    assert len(set(keys)) == 200
    assert {(key[:2], len(key)) for key in keys} == {(b"p:", 12), (b"p:", 40)}
    path.write_text("key\r\n" + 2 * path.read_text(), "utf-16")
    server = start()
    report = load(server, f"--protocol {protocol} --key-file {path} --preload --mix get=1 -n 500 "
                  "--value-size 33 --ttl 40d")
    assert (report["preload"]["sets"], report["hits"]) == (200, 500)
    with server.connect() as client:
        for key in keys:
            _, size, ttl = client.ask(b"mg %s s t\r\n" % key).split()
            assert size == b"s33" and abs(int(ttl[1:]) - 40 * 86400) < 600


def test_a_seed_gives_the_same_requests_on_any_threads(start):
    def stored(words, **options):
        server = start()
        load(server, f"--requests 1000 --mix set=1 --value-size uniform:1,999 {words}", **options)
        return server.stats()["curr_items"], server.stats()["bytes"]
    plain_calls = {**os.environ, "NBQ_LOAD_NO_URING": "1"}
    assert stored("--seed 5") == stored("--seed 5 -t 3 -c 7", env=plain_calls) != stored("--seed 6")


def test_a_replay_misses_each_key_once_and_follows_the_traces_writes(start):
    keys = random.Random(1).choices(range(300), k=1500)
    feed = "key,op,size\n" + "".join(f"odd key {key},get,{key + 1}\n" for key in keys)
    feed += "a,set,5\na,get,5\na,delete,\na,get,7\n"
    server = start()
    report = load(server, "--trace - --look-aside", feed=feed.encode())
    assert (report["requests"], report["misses"]) == (1504, len(set(keys)) + 1)
    assert_agrees(report, server.stats())
    with server.connect() as client:
        assert len(client.get(b"a")) == 7


def test_a_flawed_trace_stops_the_run_at_its_line(start):
    report = load(start(), "--trace -", 1, feed=b"key,size\na,1\nb,2\nc\n")
    assert report["requests"] == 2 and report["error"].startswith("standard input: line 4:")


def test_a_thousand_connections_work_above_the_soft_limit(start):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    allow_descriptors(2100)
    server = start("-c", 1100)
    report = load(server, "--connections 1000 --requests 2000",
                  preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (100, hard)))
    assert report["requests"] == 2000 and server.stats()["total_connections"] > 1000


def test_a_unix_socket_works_and_its_name_is_escaped_in_json(tmp_path):
    path = tmp_path / 'a"\\é'
    with subprocess.Popen([harness.NBQCACHED, *harness.AS_USER, "-s", path]) as server:
        try:
            def listens():
                with socket.socket(socket.AF_UNIX) as probe:
                    return probe.connect_ex(str(path)) == 0
            harness.wait_until(listens, "the socket")
            report = load(path, "--requests 100")
        finally:
            server.terminate()
    assert (server.returncode, report["server"], report["requests"]) == (0, str(path), 100)


def test_tls_checks_the_certificate_and_carries_large_values(start_either, tmp_path):
    key, certificate = tmp_path / "key.pem", tmp_path / "cert.pem"
    subprocess.run([harness.tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
                    "ec_paramgen_curve:P-256", "-nodes", "-subj", "/CN=test", "-addext",
                    "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate],
                   check=True, capture_output=True)
    server = start_either("-Z", "-o", f"ssl_chain_cert={certificate},ssl_key={key}")
    report = load(server, f"--tls-ca {certificate} -c 2 --pipeline 8 --keys 20 --preload -n 200 "
                  "--value-size 10=1,300k=1")
    assert report["hits"] == report["gets"] > 0
    assert load(server, "--tls-insecure -c 1 -n 5 --key-prefix x")["requests"] == 5
    assert "not trusted" in load(server, "--tls -n 5", 1)["error"]
    by_another_name = load(f"127.1:{server.port}", f"--tls-ca {certificate}", 1)
    assert "mismatch" in by_another_name["error"]


def test_a_duration_and_a_rate_fix_the_requests(start):
    server = start()
    report = load(server, "--duration 0.3 --rate 1000 --threads 2 --pipeline 100")
    assert abs(report["requests"] + report["unsent"] - 300) <= 2 and report["seconds"] >= 0.3
    assert_agrees(report, server.stats())


@pytest.mark.parametrize("pace", ["--rate 2k --arrivals poisson", "--interval uniform:200us,800us"])
def test_an_open_loop_never_runs_ahead(start, pace):
    report = load(start(), f"--requests 400 {pace}")
    assert report["requests"] == 400 and report["seconds"] > 0.16


@contextlib.contextmanager
def scripted_server(answer):
    """Takes one connection, and sends the pieces of answer(number, line) for each line."""
    def serve():
        connection, _ = listener.accept()
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        with connection, connection.makefile("rb") as lines, contextlib.suppress(OSError):
            for number, line in enumerate(lines):
                for piece in answer(number, line):
                    connection.sendall(piece)
    with socket.create_server(("127.0.0.1", 0)) as listener:
        listener.settimeout(harness.PATIENCE)
        thread = threading.Thread(target=serve)
        thread.start()
        yield f"127.0.0.1:{listener.getsockname()[1]}"
        thread.join()


def test_a_stall_counts_against_every_request_that_was_due():
    def answer(number, _):
        time.sleep(0.3 if number == 0 else 0)
        return [b"E", b"ND\r", b"\n"]
    with scripted_server(answer) as server:
        report = load(server, "-c 1 --mix get=1 --rate 1000 --requests 100")
    assert report["latency_us"]["p50"] >= 240000 and report["misses"] == 100


@pytest.mark.parametrize("reply, wrong, message", [
    (b"VALUE KEY 0 4\r\nabcd\r\nEND\r\n", 3, "a wrong value of 4 bytes came back for the key"),
    (b"VALUE KEY 0 0\r\n\r\nEND\r\n", 3, "a wrong value of 0 bytes"),
    (b"VALUE other 0 1\r\na\r\nEND\r\n", 0, "'other', out of order or unasked"),
    (b"VALUE KEY 0 1\r\nabc\r\nEND\r\n", 0, "does not fit the text protocol"),
    (b"STORED\r\n", 0, "'STORED' does not fit"),
    (b'HTTP "\xff\x01\r\n', 0, "'HTTP \"\ufffd\x01' does not fit"),
])
def test_wrong_answers_fail_the_run(reply, wrong, message):
    with scripted_server(lambda _, line: [reply.replace(b"KEY", line.split()[1])]) as server:
        report = load(server, "-c 1 --mix get=1 --requests 3", 1)
    assert report["wrong_values"] == wrong and message in report["error"]


def test_a_server_that_hangs_gets_an_error_and_the_figures_so_far():
    with scripted_server(lambda number, _: [b"END\r\n"] * (number < 5)) as server:
        report = load(server, "-c 1 --mix get=1 --requests 9 --timeout 3", 1)
    assert (report["misses"], report["unanswered"], report["complete"]) == (5, 1, False)
    assert "no answer for 3 seconds" in report["error"]


def launch_busy(server, **options):
    process = launch(server, f"--duration {harness.PATIENCE} --threads 2", **options)
    harness.wait_until(lambda: server.stats()["cmd_get"] > 100, "traffic")
    return process


def test_a_server_that_dies_gets_an_error_and_the_figures_so_far(start):
    server = start()
    process = launch_busy(server)
    server.process.kill()
    server.process.wait()
    report = finish(process, 1)
    # The server had seen over 100 gets, and each of 16 connections has one under way at most.
    assert report["requests"] > 100 - 16
    assert not report["complete"] and "connection" in report["error"]
    assert "cannot connect: Connection refused" in load(server, "-n 1", 1)["error"]


def test_an_interrupt_leaves_figures_that_agree(start):
    server = start()
    process = launch_busy(server)
    process.send_signal(signal.SIGINT)
    report = finish(process, 130)
    assert (report["error"], report["complete"]) == ("interrupted", False)
    stats = server.stats()
    uncounted = [stats["get_hits"] - report["hits"], stats["get_misses"] - report["misses"],
                 stats["cmd_set"] - report["sets"]]
    assert min(uncounted) >= 0 and sum(uncounted) <= report["unanswered"] <= 16


def test_a_terminal_gets_progress_and_a_summary(start):
    screen, terminal = pty.openpty()
    process = subprocess.Popen([LOAD, "--server", f"127.0.0.1:{start().port}", "--rate", "500"],
                               stdout=subprocess.PIPE, stderr=terminal, text=True)
    os.close(terminal)
    while b", hits " not in os.read(screen, 1000):
        pass
    process.terminate()
    summary = process.communicate()[0]
    os.close(screen)
    assert all(word in summary for word in ("requests/s", "hit ratio", "p99.9", "send lag"))


@pytest.mark.parametrize("words, message", [
    ("", "--server HOST:PORT"),
    ("--key-size 251", "251 is not within 8 to 250"),
    ("--key-size 9 --key-prefix ab", "must leave 8 bytes"),
    ("--mix fetch=1", "expected weights of get"),
    ("--mix get=0", "must add up to more than 0"),
    ("--popularity zipf:-1", "expected uniform, zipf"),
    ("--protocol udp", "text|meta|binary"),
    ("--threads 3 --connections 2", "each thread needs a connection"),
    ("--duration soon", "expected a time"),
    ("--trace x", "--trace gives the requests"),
    ("stray", "'stray' belongs to no option"),
])
def test_mistakes_get_one_line_with_the_cause(words, message):
    done = without_server(*(["--write-keys", "-"] if words else []), *words.split())
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert message in done.stderr
