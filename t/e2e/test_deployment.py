"""The files of conf/ for nginx and for several machines, with only their ports changed."""
import contextlib
import http.client
import http.server
import json
import re
import runpy
import socket
import subprocess
import threading

import pytest
from harness import PATIENCE, ROOT, Client, free_port, tool, wait_until
from libraries import django_cache, library

KEYS = [f"user:{number}:name" for number in range(150)]


def with_ports(name, folder, ports):
    text = (ROOT / "conf" / name).read_text()
    (folder / name).write_text(re.sub(r"(?<=127\.0\.0\.1:)\d+",
                                      lambda port: str(ports[int(port[0])]), text))
    return folder / name


@contextlib.contextmanager
def running(port, *argv):
    def listens():
        assert process.poll() is None
        with socket.socket() as probe:
            return probe.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen([str(word) for word in argv]) as process:
        try:
            wait_until(listens, f"{argv[0]} to listen")
            yield
        finally:
            process.terminate()


def kill(server):
    server.process.kill()
    server.process.wait()


class Application(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.send_response(200)
        self.end_headers()
        self.wfile.write(f"application: {self.command} {self.path}".encode())

    do_POST = do_GET


@pytest.fixture
def application():
    with http.server.HTTPServer(("127.0.0.1", 0), Application) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server.server_port
        server.shutdown()


def test_nginx_serves_cached_pages_and_leaves_the_rest_to_the_application(start, application,
                                                                          tmp_path):
    server, port = start(), free_port()
    conf = with_ports("nginx.conf", tmp_path, {11211: server.port, 8080: port, 8000: application})

    def fetch(path, method="GET"):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as browser:
            browser.request(method, path)
            response = browser.getresponse()
            assert response.status == 200
            return response.read()

    pages = {"/": b"home", "/news?day=1": b"<p>news</p>" * 50000, "/a%20b": b"END\r\n"}
    with running(port, tool("nginx"), "-p", tmp_path, "-e", "stderr", "-c", conf):
        with server.connect() as client:
            for path, page in pages.items():
                assert client.set(b"page:" + path.encode(), page) == b"STORED\r\n"
            connections = client.stats()["total_connections"]
            assert {path: fetch(path) for path in pages} == pages
            assert client.stats()["total_connections"] == connections + 1
        assert fetch("/news?day=2") == b"application: GET /news?day=2"
        assert fetch("/", "POST") == b"application: POST /"
        assert fetch("/" + "x" * 300) == b"application: GET /" + b"x" * 300
        assert fetch("/") == b"home"
        kill(server)
        assert fetch("/") == b"application: GET /"


@pytest.fixture
def daemons(start):
    """By the ports that the examples give them."""
    return {port: start("-t", 1) for port in (11211, 11212, 11213)}


def check_that_one_death_costs_only_its_keys(daemons, store, fetch, prefix=""):
    """store(key) stores a key as its own value; neither it nor fetch(key) raises for a failure."""
    assert all(store(key) for key in KEYS)
    shares = []
    for daemon in daemons.values():
        with daemon.connect() as client:
            shares.append({key for key in KEYS if client.get((prefix + key).encode())})
    assert all(shares) and sorted(key for share in shares for key in share) == sorted(KEYS)

    kill(daemons[11211])
    lost, kept = shares[0], shares[1] | shares[2]
    assert {key for key in KEYS if fetch(key) == key} == kept
    for key in lost:
        wait_until(lambda: store(key), "the ring to close")
    assert [fetch(key) for key in KEYS] == KEYS


def test_twemproxy_spreads_keys_and_outlives_a_daemon(daemons, tmp_path):
    port, stats_port = free_port(), free_port()
    ports = {22121: port, **{example: daemon.port for example, daemon in daemons.items()}}
    with running(port, tool("nutcracker"), "--conf-file",
                 with_ports("nutcracker.yml", tmp_path, ports), "--stats-addr", "127.0.0.1",
                 "--stats-port", stats_port, "--stats-interval", 10), \
            Client(socket.create_connection(("127.0.0.1", port), PATIENCE)) as proxy:
        def store(key):
            return proxy.set(key.encode(), key.encode()) == b"STORED\r\n"

        def fetch(key):
            header = proxy.ask(b"get %s\r\n" % key.encode())
            if header == b"END\r\n" or header.startswith(b"SERVER_ERROR "):
                return None
            assert header == b"VALUE %s 0 %d\r\n" % (key.encode(), len(key))
            value = proxy.line()
            assert proxy.line() == b"END\r\n"
            return value.decode().strip()

        def ejections():
            with Client(socket.create_connection(("127.0.0.1", stats_port), PATIENCE)) as stats:
                return json.loads(stats.line())["cache"]["server_ejects"]

        check_that_one_death_costs_only_its_keys(daemons, store, fetch)
        wait_until(ejections, "twemproxy to count the ejection")
        proxy.send(f"get {' '.join(KEYS)}\r\n".encode())
        lines = proxy.lines_until(b"END\r\n")
        assert [line.decode().strip() for line in lines[1::2]] == KEYS


def test_ketama_in_the_client_spreads_keys_and_outlives_a_daemon(daemons, tmp_path):
    failure = library("pylibmc").Error
    ports = {example: daemon.port for example, daemon in daemons.items()}
    settings = runpy.run_path(str(with_ports("django_ketama.py", tmp_path, ports)))
    cache = django_cache(settings["CACHES"]["default"])

    def store(key):
        with contextlib.suppress(failure):
            return cache.set_many({key: key}) == []

    def fetch(key):
        with contextlib.suppress(failure):
            return cache.get(key)

    check_that_one_death_costs_only_its_keys(daemons, store, fetch, prefix=":1:")
