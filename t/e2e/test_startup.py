"""Flags, the configuration file, listeners and the daemon's life as a process."""
import contextlib
import os
import pathlib
import pwd
import re
import resource
import signal
import socket
import ssl
import stat
import subprocess

import pytest
from harness import (AS_USER, NBQCACHED, PATIENCE, ROOT, SANITIZER, Client, free_port, missing,
                     tool, wait_until)

VERSION = b"VERSION 1.6.42\r\n"
BAD_FLAG = 64  # the exit status
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root")


def run(*flags, **popen):
    return subprocess.run([NBQCACHED, *AS_USER, *map(str, flags)], capture_output=True, text=True,
                          timeout=PATIENCE, **popen)


def check(*flags):
    return run("--check-config", *flags)


def dial(address):
    if isinstance(address, tuple):
        return Client(socket.create_connection(address, timeout=PATIENCE))
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(PATIENCE)
    connection.connect(str(address))
    return Client(connection)


def version_at(address):
    with dial(address) as client:
        return client.ask(b"version\r\n")


@contextlib.contextmanager
def announced(*flags):
    """Gives the process and the first address that it prints."""
    argv = [NBQCACHED, *AS_USER, "--announce", *map(str, flags)]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process, process.stdout.readline().removeprefix("nbqcached: listening on ")[:-1]
        finally:
            process.terminate()
    assert process.returncode == 0


@contextlib.contextmanager
def in_background(folder, *flags):
    port = free_port()
    started = run("-d", "-l", "127.0.0.1", "-p", port, "-P", "daemon.pid", *flags, cwd=folder)
    assert (started.returncode, started.stderr) == (0, "")
    pid = int((folder / "daemon.pid").read_text())
    try:
        with dial(("127.0.0.1", port)) as client:
            assert client.stats()["pid"] == pid
            yield client
    finally:
        os.kill(pid, signal.SIGTERM)
    wait_until(lambda: not (folder / "daemon.pid").exists(), "the pid file to go")


def assert_one_line(result, cause, status=1):
    assert result.returncode == status, result.stderr
    assert result.stderr.count("\n") == 1 and cause in result.stderr, result.stderr


def process_file(process, name):
    return pathlib.Path(f"/proc/{process.pid}/{name}").read_text()


@pytest.mark.parametrize("mode", [[], ["-d"]])
def test_a_start_up_error_is_one_line_and_a_failure(start, mode):
    taken = start().port
    for flags, cause in [
        (["-p", taken, "-o", "hot_lru_pct=5"], f"127.0.0.1:{taken}: Address already in use"),
        (["-p", "-1", "--metrics", f"127.0.0.1:{taken}"], "another with --metrics"),
        (["-s", "/no/such/folder/socket"], "No such file"),
        (["-p", "-1", "-Y", "/no/such/users"], "/no/such/users"),
        (["-p", "-1", "-Z", "-o", "ssl_chain_cert=/no/such.pem"], "/no/such.pem"),
    ]:
        assert_one_line(run(*mode, *flags), cause)
    assert_one_line(run(*mode, "-m", "0"), "at least 2 MB", BAD_FLAG)
    assert_one_line(run(*mode, "--policy", "a\nb"), "a\\x0ab", BAD_FLAG)


def test_help_lists_the_policies_and_version_is_our_own(start):
    policies = run("--policy", "?").stderr.strip().split("one of ")[1].split(", ")
    assert len(policies) == 7
    assert set(policies) <= set(re.findall(r"^  (\S+) ", run("--help").stdout, re.M))
    assert run("-V").stdout == f"nbqcached {start().stats()['nbqcached_version']}\n"


def test_the_manual_has_every_flag_option_and_policy():
    manual = (ROOT / "man/nbqcached.1").read_text().replace("\\-", "-")
    names = re.findall(r"^  (?:-\w, |    )?([-a-z_]+)(?:=\S+)?  ", run("--help").stdout, re.M)
    assert len(names) > 50
    words = set(re.findall(r"[-\w]+", re.sub(r"\\(f[BIRP]|[&%])", "", manual)))
    assert [name for name in names if name not in words] == []


def test_every_flag_of_memcached_is_accepted_or_refused_by_name():
    listing = subprocess.run([tool("memcached"), "-h"], capture_output=True, text=True).stdout
    flags = re.findall(r"^(-[A-Za-z]),? +(--[-\w]+)?([=<]?)", listing, re.M)
    options = re.findall(r"^   - (\w+):", listing, re.M)
    assert len(flags) > 30 and len(options) > 40
    values = {"-U": "0", "-B": "auto", "-I": "2m", "-R": "2", "-N": "2", "-o": "modern",
              "idle_timeout": "2", "hashpower": "16", "ssl_chain_cert": "file", "ssl_key": "file",
              "ssl_keyformat": "PEM", "ssl_verify_mode": "2", "ssl_ciphers": "HIGH",
              "ssl_ca_cert": "file", "ssl_min_version": "2",
              "ext_path": "file:8m", "ext_item_size": "1", "ext_item_age": "1", "ext_low_ttl": "1",
              "ext_threads": "1", "ext_recache_rate": "1", "sock_cookie_id": "2"}
    words = []
    for letter, name, has_value in flags:
        value = [values.get(letter, "2")] if has_value or letter in values else []
        words += [letter, *value, name, *value] if name else [letter, *value]
    for name in options:
        if name.startswith(("proxy_")):
            assert_one_line(check("-o", name + "=1"), f"-o {name}=1: not supported", BAD_FLAG)
        else:
            words += ["-o", f"{name}={values[name]}" if name in values else name]
    result = run(*words, "-V")
    assert (result.returncode, result.stderr) == (0, "")


def test_tuning_of_memcached_gets_one_warning(start):
    server = start("-U", 0, "-o", "modern,hot_lru_pct=5,no_lru_crawler", "-o", "slab_automove=2")
    assert server.stats()["curr_items"] == 0
    assert re.fullmatch(r".*warning.*: hot_lru_pct, no_lru_crawler, slab_automove\n", server.log())


def test_listening_beyond_loopback_without_authentication_is_warned_of(tmp_path):
    (tmp_path / "users").write_text("user:password\n")
    assert "0.0.0.0:11211 is beyond loopback" in check("-l", "127.0.0.1:7,0.0.0.0").stderr
    assert "[::]:11211 is beyond loopback" in check("-l", "::").stderr
    assert "0.0.0.0:9150 is beyond loopback" in check("--metrics", "0.0.0.0:9150").stderr
    for flags in [[], ["-l", "127.0.0.2,::1"], ["-l", "0.0.0.0", "-Y", tmp_path / "users"]]:
        result = check(*flags)
        assert (result.returncode, result.stderr) == (0, "")


def test_the_default_is_loopback_alone():
    with announced("-p", -1) as (_, address):
        host, port = address.split(":")
        with dial((host, int(port))) as client:
            assert client.stats("settings")["tcpport"] == int(port)
            conns = client.stats("conns")
    listeners = {conns[name.replace("state", "addr")] for name in conns
                 if conns[name] == "conn_listening"}
    assert f"tcp:127.0.0.1:{port}" in listeners
    assert all(re.match(r"tcp:127\.0\.0\.1:|tcp6:\[::1]:", listener) for listener in listeners)


def test_listen_takes_names_and_lists(start):
    other = free_port()
    server = start("-l", f"localhost,127.0.0.2:{other}")
    assert server.stats()["pid"] == server.process.pid
    assert version_at(("127.0.0.2", other)) == VERSION


def test_listen_takes_ipv6(start):
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        pytest.skip("needs IPv6 on loopback")
    server = start("-l", "::1")
    assert server.stats()["pid"] == server.process.pid
    assert version_at(("::1", server.port)) == VERSION


def test_notls_exempts_one_address(start, tmp_path):
    subprocess.run([tool("openssl"), "req", "-x509", "-newkey", "ed25519", "-nodes", "-subj",
                    "/CN=localhost", "-keyout", "key", "-out", "chain"], cwd=tmp_path, check=True)
    plain = free_port()
    server = start("-Z", "-o", "ssl_chain_cert=chain,ssl_key=key", "-l", f"notls:127.0.0.1:{plain}",
                   cwd=tmp_path)
    context = ssl.create_default_context(cafile=tmp_path / "chain")
    connection = socket.create_connection(("127.0.0.1", server.port), PATIENCE)
    with Client(context.wrap_socket(connection, server_hostname="localhost")) as client:
        assert client.ask(b"version\r\n") == VERSION
    assert version_at(("127.0.0.1", plain)) == VERSION


def test_a_stale_socket_is_replaced_and_a_live_one_is_not(tmp_path):
    path = tmp_path / "s"
    with socket.socket(socket.AF_UNIX) as stale:
        stale.bind(str(path))
    with announced("-s", path, "-a", "660") as (_, address):
        assert address == str(path)
        assert stat.S_IMODE(path.stat().st_mode) == 0o660
        assert_one_line(run("-s", path), "Address already in use")
        assert version_at(path) == VERSION
    assert not path.exists()
    path.write_text("precious")
    assert_one_line(run("-s", path), str(path))
    assert path.read_text() == "precious"


def test_the_daemon_is_ready_on_return_and_replaces_a_stale_pid_file(tmp_path):
    (tmp_path / "daemon.pid").write_text("1234567890123 stale\n")
    with in_background(tmp_path) as client:
        port = client.socket.getpeername()[1]
        assert_one_line(run("-d", "-p", port, "-P", tmp_path / "daemon.pid"), "already in use")
        assert int((tmp_path / "daemon.pid").read_text()) == client.stats()["pid"]


def test_the_logfile_takes_the_log_in_the_background(tmp_path):
    (tmp_path / "conf").write_text("logfile daemon.log\n-vv\n")
    with in_background(tmp_path, "--config", "conf") as client:
        assert client.get(b"needle") is None
        assert "needle" in (tmp_path / "daemon.log").read_text()


def test_debians_configuration_works_as_it_is(start, tmp_path):
    if not os.path.exists("/etc/memcached.conf"):
        missing("Debian's /etc/memcached.conf")
    server = start("--config", "/etc/memcached.conf", "-c", 99, "-P", tmp_path / "pid")
    assert server.stats()["pid"] == server.process.pid
    assert server.stats("settings")["maxconns"] == 99


def test_check_config_passes_the_example_and_names_a_bad_line(tmp_path):
    example = ROOT / "conf/nbqcached.conf"
    result = check("--config", example)
    assert (result.returncode, result.stderr) == (0, "")
    (tmp_path / "conf").write_text("# comment\n-m 64\n-t many\n")
    assert_one_line(check("--config", tmp_path / "conf"), f"{tmp_path}/conf:3: -t many: ",
                    BAD_FLAG)


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGUSR1])
def test_a_signal_stops_it_cleanly(start, stop):
    server = start()
    with server.connect() as client:
        client.store(b"key", b"value")
        server.process.send_signal(signal.SIGHUP)
        assert client.get(b"key") == b"value"
        server.process.send_signal(stop)
        assert client.line() == b""
    assert (server.process.wait(PATIENCE), server.log()) == (0, "")


def test_systemd_is_told_of_readiness_and_of_the_stop(start, tmp_path):
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(tmp_path / "n"))
        manager.settimeout(PATIENCE)
        server = start(env={**os.environ, "NOTIFY_SOCKET": str(tmp_path / "n")})
        assert manager.recv(99) == b"READY=1\nMAINPID=%d" % server.process.pid
        server.stop()
        assert manager.recv(99) == b"STOPPING=1"


@as_root
def test_root_must_name_a_user_and_becomes_the_last_one(start):
    assert_one_line(subprocess.run([NBQCACHED, "-p", "-1"], capture_output=True, text=True,
                                   timeout=PATIENCE), "add -u USER")
    assert_one_line(run("-p", -1, "-u", "no-such-user"), "no such user")
    server, nobody = start("-u", "nobody"), pwd.getpwnam("nobody")
    assert server.stats()["pid"] == server.process.pid
    status = process_file(server.process, "status")
    assert "Uid:" + f"\t{nobody.pw_uid}" * 4 in status
    assert "Gid:" + f"\t{nobody.pw_gid}" * 4 in status
    server.process.kill()  # LeakSanitizer cannot inspect a process that has changed its user
    server.process.wait()


def test_the_descriptor_limit_is_raised_for_the_connections(start):
    hard = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    server = start("-c", 500,
                   preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (64, hard)))
    with contextlib.ExitStack() as clients:
        for _ in range(490):
            client = clients.enter_context(server.connect())
        wait_until(lambda: client.stats()["curr_connections"] == 490, "all to be accepted")
        assert client.stats()["listen_disabled_num"] == 0


@pytest.mark.skipif(bool(SANITIZER), reason="a sanitizer has memory of its own")
@pytest.mark.parametrize("flags", [[], ["-k", "-L", "-r"]])
def test_a_huge_limit_stays_small_while_empty(start, flags):
    server = start("-m", 262144, "-t", 2, *flags)
    with server.connect() as client:
        assert client.set(b"key", b"value") == b"STORED\r\n"
        assert client.stats()["limit_maxbytes"] == 256 << 30
    assert server.resident_bytes() < 32 << 20
    locked = not re.search(r"VmLck:\s+0 kB", process_file(server.process, "status"))
    assert (locked or "-k: memory is not locked" in server.log()) == bool(flags)
