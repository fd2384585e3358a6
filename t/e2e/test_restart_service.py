"""What clients, health checks and systemd see while the daemon loads and saves."""
import contextlib
import os
import socket
import subprocess

import pytest
from certificates import Authority, connect_tls, tls_flags
from harness import AS_USER, NBQCACHED, PATIENCE, Client, free_port, wait_until
from interruptions import interrupted


@pytest.fixture
def file(start, tmp_path):
    """With one item in it."""
    server = start("-e", tmp_path / "cache")
    with server.connect() as client:
        client.store(b"key", b"value")
    server.stop()
    return tmp_path / "cache"


@pytest.fixture
def gate(tmp_path):
    """An interrupted call waits until this is removed."""
    (tmp_path / "gate").touch()
    yield tmp_path / "gate"
    (tmp_path / "gate").unlink(missing_ok=True)


@pytest.fixture
def manager(tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as notify:
        notify.bind(str(tmp_path / "notify"))
        notify.settimeout(PATIENCE)
        yield notify


def health(port):
    with Client(socket.create_connection(("127.0.0.1", port), PATIENCE)) as browser:
        return int(browser.ask(b"GET /healthz HTTP/1.0\r\n\r\n").split()[1])


def held_up(start, file, gate, manager, call, at):
    port = free_port()
    env = interrupted(file, call, at, **{"while": gate}) | {"NOTIFY_SOCKET": manager.getsockname()}
    return start("-e", file, "--metrics", f"127.0.0.1:{port}", env=env), port


def test_clients_wait_for_a_slow_load_and_so_does_systemd(start, file, gate, manager):
    server, metrics = held_up(start, file, gate, manager, "pread", 2)
    with server.connect() as client:
        client.send(b"mg key v\r\n")
        assert health(metrics) == 503
        assert manager.recv(99) == b"EXTEND_TIMEOUT_USEC=90000000\nSTATUS=loading the cache: 0%"
        gate.unlink()
        client.expect(b"", b"VA 5\r\nvalue\r\n")
    assert health(metrics) == 200


def test_a_slow_save_reports_its_progress(start, file, gate, manager):
    server, metrics = held_up(start, file, gate, manager, "pwrite", 2)
    wait_until(lambda: manager.recv(99).startswith(b"READY=1"), "readiness")
    server.process.terminate()
    assert manager.recv(99) == b"STOPPING=1"
    assert manager.recv(99) == b"EXTEND_TIMEOUT_USEC=90000000\nSTATUS=saving the cache: 0%"
    assert health(metrics) == 503
    server.connect().close()
    wait_until(lambda: "saving: 0%" in server.log(), "a line of progress")
    gate.unlink()
    assert server.process.wait(PATIENCE) == 0


def test_a_stop_during_the_load_leaves_the_file(start, file, gate, manager):
    content = file.read_bytes()
    server, metrics = held_up(start, file, gate, manager, "pread", 2)
    server.process.terminate()
    # The loop that answers these has seen the signal by the second.
    assert health(metrics) == health(metrics) == 503
    gate.unlink()
    assert server.process.wait(PATIENCE) == 0 and "stopped while loading" in server.log()
    assert file.read_bytes() == content


@contextlib.contextmanager
def activated(sockets, *flags):
    """Passes the sockets, by their names, as systemd does."""
    passed = [each.fileno() for each in sockets.values()]
    unused = max(passed) + 100
    high = " ".join(f"{unused + at}<&{fd}" for at, fd in enumerate(passed))
    low = " ".join(f"{3 + at}<&{unused + at}-" for at in range(len(passed)))
    env = {**os.environ, "LISTEN_FDS": str(len(passed)), "LISTEN_FDNAMES": ":".join(sockets)}
    argv = ["bash", "-c", f'LISTEN_PID=$$ exec "$@" {high} {low}', "-", NBQCACHED, *AS_USER, *flags]
    with subprocess.Popen(map(str, argv), env=env, pass_fds=passed, stderr=subprocess.PIPE,
                          text=True) as process:
        try:
            yield process
        finally:
            process.terminate()
            process.wait(PATIENCE)


def connect(listener):
    connection = socket.socket(listener.family)
    connection.settimeout(PATIENCE)
    connection.connect(listener.getsockname())
    return connection


def test_no_client_is_refused_between_two_daemons_with_systemds_sockets(file, tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as tcp, \
            socket.create_server(str(tmp_path / "socket"), family=socket.AF_UNIX) as unix:
        for listener, value in (tcp, b"value1"), (unix, b"value11"), (tcp, b"value111"):
            with Client(connect(listener)) as client:
                client.send(b"append key 0 0 1\r\n1\r\n")
                with activated({"tcp": tcp, "unix": unix}, "-e", file) as process:
                    assert client.line() == b"STORED\r\n" and client.get(b"key") == value
                    assert client.stats("settings")["tcpport"] == tcp.getsockname()[1]
                assert process.returncode == 0


def test_systemds_sockets_do_not_drop_the_demand_for_certificates(tmp_path):
    authority = Authority(tmp_path)
    flags = [*tls_flags(authority.issue("server")), "-l", "mtls:127.0.0.1",
             "-o", f"ssl_ca_cert={authority.certificate}"]
    with socket.create_server(("127.0.0.1", 0)) as tcp:
        with activated({"tcp": tcp}, *flags) as process:
            assert process.wait(PATIENCE) == 1 and "ssl_verify_mode=2" in process.stderr.read()
        context = authority.context(authority.issue("client"))
        with activated({"tcp": tcp}, *flags, "-o", "ssl_verify_mode=2"), \
                connect_tls(None, context, connect(tcp)) as client:
            client.store(b"key", b"value")


def test_systemds_sockets_speak_tls_unless_named_notls(tmp_path):
    authority = Authority(tmp_path)
    with socket.create_server(("127.0.0.1", 0)) as secure, \
            socket.create_server(("127.0.0.1", 0)) as plain, \
            activated({"any": secure, "notls": plain}, *tls_flags(authority.issue("server"))):
        with Client(authority.context().wrap_socket(connect(secure))) as client:
            client.store(b"key", b"value")
        with Client(connect(plain)) as client:
            assert client.get(b"key") == b"value"


def test_a_socket_that_does_not_listen_is_refused():
    with socket.socket(type=socket.SOCK_DGRAM) as udp, activated({"udp": udp}) as process:
        assert process.wait(PATIENCE) == 1 and "ListenStream=" in process.stderr.read()
