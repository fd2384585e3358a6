"""From a running server to an answer: the tools read watch and dumps, log in, and speak TLS."""
import csv
import json
import os
import re
import signal
import subprocess

import pytest

import certificates
import harness

SIM, LOAD = str(harness.BUILD / "nbq-sim"), str(harness.BUILD / "nbq-load")
KEYS = [b"user:%d/\xc3\xa9%%" % number for number in range(20)]


@pytest.fixture(params=["nbqcached", "memcached"])
def start_either(request, start):
    program = harness.NBQCACHED if request.param == "nbqcached" else harness.memcached_program()
    return lambda *flags: start("-t", 2, *flags, program=program)


def run(program, *words, **options):
    return subprocess.run([program, *map(str, words)], capture_output=True, text=True,
                          timeout=4 * harness.PATIENCE, **options)


def look_aside_twice(client):
    """40 reads, of which the first 20 miss; and 20 more stores, which are no reads."""
    for key in KEYS + KEYS:
        if client.get(key) is None:
            client.store(key, b"v" * 100, 600)
    for key in KEYS:
        client.store(key, b"w" * 100, 600)


def counts(output):
    return [(int(row["requests"]), int(row["misses"]))
            for row in csv.DictReader(output.splitlines())]


def test_a_saved_watch_is_simulated_and_replayed(start_either, start, tmp_path):
    server = start_either()
    with server.connect() as watcher, server.connect() as client:
        watcher.expect(b"watch fetchers mutations\r\n", b"OK\r\n")
        look_aside_twice(client)
        lines = [b"OK\r\n"]
        while sum(b"item_store" in line for line in lines) < 2 * len(KEYS):
            lines.append(watcher.line())
    trace = tmp_path / "watch.txt"
    trace.write_bytes(b"".join(lines))
    for size in (["--items", 100], ["--memory", 8, "-f", 2]):
        assert counts(run(SIM, "--csv", "--policy", "lru", *size, trace).stdout) == [(40, 20)]

    target = start()
    report = json.loads(run(LOAD, "-s", f"127.0.0.1:{target.port}", "--trace", trace,
                            "--json").stdout)
    assert (report["hits"], report["misses"]) == (20, 20)
    with target.connect() as client:
        assert len(client.get(KEYS[0])) == 100


@pytest.mark.parametrize("command, end", [(b"metadump", b"END\r\n"), (b"mgdump", b"EN\r\n")])
def test_a_dump_is_a_key_file(start, tmp_path, command, end):
    with start().connect() as client:
        for key in KEYS:
            client.store(key, b"v")
        client.send(b"lru_crawler %s all\r\n" % command)
        (tmp_path / "dump").write_bytes(b"".join(client.lines_until(end)) + end)
    assert not run(LOAD, "--key-file", tmp_path / "dump", "--write-keys",
                   tmp_path / "keys").returncode
    assert sorted((tmp_path / "keys").read_bytes().split()) == sorted(KEYS)


def record(server, client, tmp_path, *words, **options):
    """Runs nbq-sim --server until it has seen the traffic, and then interrupts the recording."""
    kept = tmp_path / "kept.txt"
    with subprocess.Popen([SIM, "--server", f"127.0.0.1:{server.port}", "--record", kept, "--csv",
                           "--policy", "lru", "-m", "8", "-f", "2", *words], text=True,
                          stdout=subprocess.PIPE, stderr=subprocess.PIPE, **options) as sim:
        try:
            harness.wait_until(lambda: kept.exists() or sim.poll() is not None, "the watch")
            look_aside_twice(client)
            harness.wait_until(lambda: kept.read_bytes().count(b"item_store") == 2 * len(KEYS),
                               "the last store")
            sim.send_signal(signal.SIGINT)
            output, log = sim.communicate(timeout=harness.PATIENCE)
        finally:
            sim.kill()
    assert counts(output) == [(40, 20)], log
    assert re.search(r"recorded \d+ events in .* s; the watcher lost 0 \(0.0%\)", log)


def test_the_simulator_records_by_itself(start_either, tmp_path):
    server = start_either()
    with server.connect() as client:
        record(server, client, tmp_path)


def test_a_watch_of_fetchers_alone_gets_a_warning():
    miss = "ts=5.000001 gid=1 type=item_get key=a status=not_found clsid=0 cfd=9 size=0\n"
    assert run(SIM, "--items", 9, "-", input=2 * miss).stderr.count("misses but no stores") == 1


def test_times_to_live_without_a_clock_get_a_warning():
    assert "no column gives the time" in run(SIM, "-m", 8, "-f", 2, "--policy", "lru", "-",
                                             input="key,size,ttl\na,1,9\na,1,9\n").stderr


def test_a_recording_says_why_it_has_nothing(start, tmp_path):
    for flags, cause in ([], "no traffic"), (["-W"], "was it started with -W?"):
        done = run(SIM, "--server", f"127.0.0.1:{start(*flags).port}", "--duration", "50ms",
                   "--record", tmp_path / "kept")
        assert done.returncode == 1 and cause in done.stderr
        assert not (tmp_path / "kept").exists()


@pytest.fixture
def users(tmp_path):
    (tmp_path / "users").write_text("ops:open-sesame\n")
    (tmp_path / "users").chmod(0o600)
    return tmp_path / "users"


def test_the_simulator_logs_in_over_tls(start, users, tmp_path):
    authority = certificates.Authority(tmp_path)
    server = start("-Y", users, *certificates.tls_flags(authority.issue("server")))
    refused = run(SIM, "--server", f"127.0.0.1:{server.port}", "--tls-insecure")
    assert "it needs a login: give --user" in refused.stderr
    with certificates.connect_tls(server, authority.context()) as client:
        client.store(b"login", b"ops open-sesame")
        record(server, client, tmp_path, "--tls-insecure", "--user", "ops",
               env={**os.environ, "NBQ_PASSWORD": "open-sesame"})


@pytest.mark.parametrize("protocol", ["text", "meta", "binary"])
def test_the_load_generator_logs_in(start, users, tmp_path, protocol):
    server = start("-Y", users)
    words = ["-s", f"127.0.0.1:{server.port}", "--protocol", protocol, "-n", 100, "--json",
             "--user", "ops"]
    (tmp_path / "password").write_bytes(b"\xef\xbb\xbfopen-sesame\r\n")
    done = run(LOAD, *words, "--password-file", tmp_path / "password")
    assert done.returncode == 0 and json.loads(done.stdout)["requests"] == 100
    done = run(LOAD, *words, "--password", "guess")
    assert done.returncode == 1 and "the user 'ops' cannot log in" in done.stderr


def test_both_tools_log_in_to_either_server(start_either, users):
    words = ["-s", f"127.0.0.1:{start_either('-Y', users).port}", "--user", "ops", "--password",
             "open-sesame"]
    assert json.loads(run(LOAD, *words, "-n", 100, "--json").stdout)["requests"] == 100
    assert "no traffic" in run(SIM, *words, "--duration", "50ms").stderr


def test_a_server_without_passwords_is_not_sent_one_to_store(start):
    server = start()
    assert not run(LOAD, "-s", f"127.0.0.1:{server.port}", "-n", 10, "--mix", "get=1", "--user",
                   "ops", "--password", "secret").returncode
    assert server.stats()["cmd_set"] == 0
