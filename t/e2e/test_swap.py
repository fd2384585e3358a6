"""Starting in memcached's place: real command lines, its name, and its kinds of address."""
import contextlib
import os
import pathlib
import re
import resource
import signal
import socket
import ssl
import struct
import subprocess
import types

import packets
import pytest
from certificates import Authority, connect_tls, tls_flags
from harness import AS_USER, NBQCACHED, PATIENCE, Client, free_port, wait_until

MB = 1 << 20
RESET_ON_CLOSE = struct.pack("ii", 1, 0)


def check(*flags, program=NBQCACHED, before=()):
    return subprocess.run([*before, program, "--check-config", *map(str, flags)],
                          capture_output=True, text=True, timeout=PATIENCE)


def dial(port):
    return Client(socket.create_connection(("127.0.0.1", port), PATIENCE))


@pytest.fixture
def memcached(tmp_path):
    (tmp_path / "memcached").symlink_to(NBQCACHED)
    return tmp_path / "memcached"


@pytest.mark.parametrize("flags, expected", [
    pytest.param(["-m 8192", "--extended=modern,track_sizes", "-I 5m", "-c 900", "-v"],
                 {"maxbytes": 8192 * MB, "item_size_max": 5 * MB, "maxconns": 900}, id="grafana"),
    pytest.param(["-m 64", "-o", "modern", "-v"], {"verbosity": 1}, id="helm-stable"),
    pytest.param(["-v", "-c", 500, "-U", 0, "-m", 256], {"maxbytes": 256 * MB}, id="openstack"),
    pytest.param(["--memory-limit=256", "--max-item-size=128M", "--threads=4",
                  "--max-reqs-per-event=20"], {"item_size_max": 128 * MB, "num_threads": 4},
                 id="compose"),
])
def test_the_flags_of_real_deployments_take_effect(start, flags, expected):
    settings = start(*flags).stats("settings")
    assert {name: settings[name] for name in expected} == expected


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_root_becomes_a_user_that_has_only_a_number(start):
    server = start("-u 54321")
    server.stats()
    status = pathlib.Path(f"/proc/{server.process.pid}/status").read_text()
    assert re.findall(r"(?m)^(?:Uid|Gid|Groups):(.*?) *$", status) == ["\t54321" * 4] * 2 + ["\t"]
    server.process.kill()  # LeakSanitizer cannot inspect a process that has changed its user
    server.process.wait()


def test_as_memcached_it_has_that_programs_defaults(start, memcached):
    assert "0.0.0.0:11211 is beyond loopback" in check(program=memcached).stderr
    assert "0.0.0.0:7 is beyond loopback" in check("-U", 7, program=memcached).stderr
    assert start(program=memcached).stats("settings")["growth_factor"] == "1.25"
    assert start("-f", 2, program=memcached).stats("settings")["growth_factor"] == "2.00"
    assert re.match(r"memcached 1\.6\.\d+ \(nbqcached ", check("-V", program=memcached).stdout)


def test_as_memcached_it_warns_of_udp_and_stray_words_and_starts(start, memcached):
    server = start("-U", 11211, ">>", "-m", 96, program=memcached)
    assert server.stats()["limit_maxbytes"] == 96 * MB
    assert re.fullmatch(r".*-U 11211: .* no UDP.*\n.*ignoring >>, .*\n", server.log())


def test_without_an_address_it_says_where_it_listens():
    port = free_port()
    with subprocess.Popen([NBQCACHED, *AS_USER, "-p", str(port), "-m", "512m"], text=True,
                          stderr=subprocess.PIPE) as process:
        line = process.stderr.readline()
        process.terminate()
    assert f"127.0.0.1:{port}" in line and "-l 0.0.0.0" in line


def test_an_address_has_a_protocol_of_its_own(start):
    text, both = free_port(), free_port()
    server = start("-B", "binary", "-l", f"proto[ascii]:tag[tools]:127.0.0.1:{text},"
                   f"proto[negotiating]:127.0.0.1:{both}")
    noop = packets.request(packets.NOOP)
    for port, speaks_text, speaks_binary in [(server.port, False, True), (text, True, False),
                                             (both, True, True)]:
        with dial(port) as client:
            assert (client.ask(b"mn\r\n" * 6) == b"MN\r\n") == speaks_text
        with dial(port) as client:
            client.send(noop + b"\r\n")
            assert (client.reader.read(1) == b"\x81") == speaks_binary


def tls_session(port, context, session=None):
    """None if the client is not served."""
    try:
        with connect_tls(types.SimpleNamespace(port=port), context, session=session) as client:
            return client.socket.session if client.ask(b"mn\r\n") == b"MN\r\n" else None
    except (ssl.SSLError, ConnectionError):
        return None


@pytest.mark.parametrize("version", [ssl.TLSVersion.TLSv1_2, ssl.TLSVersion.TLSv1_3])
@pytest.mark.parametrize("mode", [0, 2])
def test_mtls_requires_a_certificate_and_btls_does_not(start, tmp_path, mode, version):
    authority, basic, mutual = Authority(tmp_path), free_port(), free_port()
    server = start(*tls_flags(authority.issue("server")), "-o",
                   f"ssl_ca_cert={authority.certificate},ssl_verify_mode={mode},ssl_session_cache",
                   "-l", f"btls:127.0.0.1:{basic},mtls:127.0.0.1:{mutual}")
    nameless = authority.context(version=version)
    # This port is first: only its answer shows that the others have been bound too.
    assert bool(tls_session(server.port, nameless)) == (mode == 0)
    assert tls_session(mutual, authority.context(authority.issue("client"), version))
    assert not tls_session(mutual, nameless)
    for port in [mutual] + [server.port] * (mode == 2):
        session = tls_session(basic, nameless)
        assert session and not tls_session(port, nameless, session)


def admits(server, login):
    with server.connect() as client:
        return client.set(b"auth", login) == b"STORED\r\n"


def test_sighup_reads_the_users_again_and_a_bad_file_keeps_them(start, tmp_path):
    users = tmp_path / "users"
    users.write_text("ann:old\n")
    server = start("-Y", "users", cwd=tmp_path)
    with server.connect() as earlier:
        earlier.store(b"auth", b"ann old")
        users.write_text("ann:new\n")
        server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: admits(server, b"ann new"), "the new password")
        assert not admits(server, b"ann old")
        assert earlier.get(b"key") is None
    for spoil, cause in [(lambda: users.write_text("bob:x\nann secret\n"), "users:2: no colon"),
                         (users.unlink, "No such file"), (lambda: os.mkfifo(users), "plain file")]:
        spoil()
        server.process.send_signal(signal.SIGHUP)
        wait_until(lambda: cause in server.log(), "the complaint")
        assert admits(server, b"ann new") and not admits(server, b"bob x")
    assert "secret" not in server.log()


def test_sighup_reads_the_certificates_again(start, tmp_path):
    authority = Authority(tmp_path)
    identity = authority.issue("old")
    server = start(*tls_flags(identity))
    for fresh, used in zip(authority.issue("new"), identity):
        fresh.replace(used)
    server.process.send_signal(signal.SIGHUP)

    def name():
        with connect_tls(server, authority.context()) as client:
            return client.socket.getpeercert()["subject"][0][0][1]
    wait_until(lambda: name() == "new", "the new certificate")


def test_sasl_takes_its_users_from_memcacheds_variable(start, tmp_path):
    (tmp_path / "users").write_text(f"ann@{socket.gethostname()}:secret\nbob@else.invalid:secret\n")
    server = start("-S", env={**os.environ, "MEMCACHED_SASL_PWDB": str(tmp_path / "users")})
    assert admits(server, b"ann secret")
    assert not admits(server, b"ann wrong") and not admits(server, b"bob secret")


def test_clients_beyond_the_limit_on_files_are_refused_and_counted(start):
    server = start("-t", 2,
                   preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200)))
    if server.stats()["max_connections"] == 1024:
        pytest.skip("this user may raise a hard limit")
    with server.connect() as first, contextlib.ExitStack() as crowd:
        wait_until(lambda: first.stats()["curr_connections"] == 1, "the probes to close")
        room = first.stats()["max_connections"] - 1
        assert 150 < room < 200 and f"clients beyond {room + 1} will be refused" in server.log()
        clients = [crowd.enter_context(server.connect()) for _ in range(220)]
        assert {client.ask(b"mn\r\n") for client in clients[:room]} == {b"MN\r\n"}
        assert {client.line() for client in clients[room:]} == {
            b"ERROR Too many open connections\r\n"}
        assert first.stats()["rejected_connections"] == 220 - room


def test_the_check_names_a_place_where_it_could_not_listen(start, tmp_path):
    (tmp_path / "file").touch()
    for flags, cause in [(["-s", tmp_path / "gone/socket"], "No such file or directory"),
                         (["-s", tmp_path / "file/socket"], "Not a directory"),
                         (["-s", tmp_path / "file"], "is no socket"),
                         (["-l", "192.0.2.99"], "no interface has this address"),
                         (["-l", "127.0.0.1,0.0.0.0"], "0.0.0.0:11211 overlaps 127.0.0.1:11211"),
                         (["--metrics", "127.0.0.1:11211"], "overlaps 127.0.0.1:11211"),
                         (["--metrics", "192.0.2.99:9150"], "another with --metrics")]:
        result = check(*flags)
        assert (result.returncode, result.stdout) == (1, "") and cause in result.stderr
    assert "pid file could not be written" in check("-P", tmp_path / "gone/pid").stderr
    for flags in (["-s", tmp_path / "socket"], ["-l", "127.0.0.1", "-p", start().port]):
        result = check(*flags)
        assert (result.returncode, result.stderr) == (0, "")
    assert os.listdir(tmp_path) == ["file"]


def test_the_check_warns_of_a_folder_that_the_user_may_not_write_to(tmp_path):
    (tmp_path / "closed").mkdir(0o555)
    result = check("-u", "nobody", "-s", tmp_path / "closed/socket")
    assert result.returncode == 0 and "may not make a file there" in result.stderr


def test_the_check_names_a_missing_ipv6():
    without_network = ["unshare", "--map-root-user", "--net"]
    if subprocess.run([*without_network, "true"], capture_output=True).returncode:
        pytest.skip("needs network namespaces")
    result = check("-l", "::1", before=without_network)
    assert result.returncode == 1 and "IPv6 is off" in result.stderr


@pytest.mark.parametrize("probe", [b"", b"version\r\n"])
def test_a_health_probe_that_resets_is_not_logged(start, probe):
    server = start("-v")
    with server.connect() as client:
        before = client.stats()["total_connections"], server.log()
        for _ in range(20):
            with server.connect() as prober:
                prober.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, RESET_ON_CLOSE)
                prober.send(probe)
        wait_until(lambda: (stats := client.stats())["total_connections"] == before[0] + 20
                   and stats["curr_connections"] == 1, "the probes to be closed")
    assert server.log() == before[1]


def test_as_memcached_the_help_begins_with_the_version(memcached):
    """Dalli's tests look for a server with `memcached -h | head -1`."""
    version = check("-V", program=memcached).stdout
    assert check("-h", program=memcached).stdout == version + check("-h").stdout


def test_a_reader_that_leaves_the_help_unread_causes_no_message():
    reader, writer = os.pipe()
    os.close(reader)
    with open(writer, "wb") as pipe:
        result = subprocess.run([NBQCACHED, "-h"], stdout=pipe, stderr=subprocess.PIPE,
                                timeout=PATIENCE)
    assert (result.returncode, result.stderr) == (-signal.SIGPIPE, b"")
