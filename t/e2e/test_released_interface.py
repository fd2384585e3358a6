"""All that a release offered is still offered. The lists are in releases/."""
import contextlib
import getpass
import http.client
import json
import os
import re
import resource
import shlex
import shutil
import signal
import socket
import subprocess

import pytest

import packets
import released
from certificates import Authority, connect_tls, tls_flags
from harness import AS_USER, BUILD, NBQCACHED, PATIENCE, SANITIZER, Client, free_port, wait_until


@pytest.fixture(scope="module")
def authority(tmp_path_factory):
    """Its folder has authority.pem, server.pem, server.key and server.der."""
    authority = Authority(tmp_path_factory.mktemp("certificates"))
    _, key = authority.issue("server", "-addext", "subjectAltName=IP:127.0.0.1")
    subprocess.run(["openssl", "pkey", "-in", key, "-outform", "DER", "-out",
                    key.with_suffix(".der")], check=True)
    return authority


@pytest.fixture
def folder(release, authority, tmp_path, monkeypatch):
    """The current folder, with the release's input files and the certificates."""
    for source in release / "files", authority.folder:
        if source.exists():
            shutil.copytree(source, tmp_path, dirs_exist_ok=True)
    tmp_path.chmod(0o700)
    monkeypatch.chdir(tmp_path)
    return tmp_path


def read_line(client):
    """A line without its CRLF. Any other ending is spelled out."""
    line = client.line().decode()
    if line.endswith("\r\n"):
        return line[:-2]
    return line[:-1] + "<lf>" if line.endswith("\n") else line + "<closed>"


def text_stats(client, group):
    client.send(f"stats {group}".strip().encode() + b"\r\n")
    lines = []
    while (line := read_line(client)) != "END":
        assert line.startswith("STAT "), f"stats {group}: {line}"
        lines.append(line.removeprefix("STAT "))
    return lines


def binary_stats(client, group):
    client.send(packets.request(packets.STAT, group.encode()))
    lines = []
    while (reply := packets.receive(client)).key:
        lines.append(f"{reply.key.decode()} {reply.value.decode()}")
    assert reply.status == packets.OK, f"stats {group}: {reply}"
    return lines


# Flags and configuration files


def dial(address):
    if ":" in address:
        host, port = address.rsplit(":", 1)
        return socket.create_connection((host.strip("[]"), int(port)), PATIENCE)
    connection = socket.socket(socket.AF_UNIX)
    connection.settimeout(PATIENCE)
    connection.connect(address)
    return connection


def process_facts(process, pid, address, folder):
    """What flags do that `stats settings` does not show."""
    soft, hard = resource.prlimit(pid, resource.RLIMIT_CORE)
    with open(f"/proc/{pid}/status") as status:
        locked = not re.search(r"VmLck:\s+0 kB", status.read())
    pid_file = folder / "daemon.pid"
    facts = {
        "background": pid != process.pid,
        "core_files": soft == hard,
        "locks_or_warns": locked or "-k: " in (folder / "stderr").read_text(),
        "log_file": (folder / "daemon.log").exists(),
        "pid_file": pid_file.exists() and int(pid_file.read_text()) == pid,
    }
    mode = "" if ":" in address else f"{os.stat(address).st_mode & 0o777:o}"
    return {"address": address, "socket_mode": mode,
            **{name: "yes" if holds else "no" for name, holds in facts.items()}}


def forbid_core_files():
    resource.setrlimit(resource.RLIMIT_CORE, (0, resource.getrlimit(resource.RLIMIT_CORE)[1]))


def check_effects(argv, expected, folder, authority):
    """Reaches the daemon in the way that the effects call for: by TLS, as a user, or in binary."""
    if SANITIZER:  # it replaces mlockall() with a call that does nothing
        expected.pop("locks_or_warns", None)
    with open("stderr", "w") as log, contextlib.ExitStack() as cleanup:
        process = cleanup.enter_context(subprocess.Popen(
            [NBQCACHED, *argv], stdout=subprocess.PIPE, stderr=log, text=True,
            preexec_fn=forbid_core_files))
        cleanup.callback(process.terminate)
        announced = re.fullmatch(r"nbqcached: listening on (\S+).*\n", process.stdout.readline())
        assert announced, (folder / "stderr").read_text()
        connection = dial(announced[1])
        if expected.get("ssl_enabled") == "yes":
            identity = "server.pem", "server.key"
            connection = authority.context(identity).wrap_socket(connection)
        with Client(connection) as client:
            if expected.get("auth_enabled_ascii") == "yes":
                assert client.set(b"auth", b"ann secret") == b"STORED\r\n"
            stats = binary_stats if expected.get("binding_protocol") == "binary" else text_stats
            pid = int(dict(line.split(" ", 1) for line in stats(client, ""))["pid"])
            if pid != process.pid:
                cleanup.callback(wait_until, lambda: not os.path.exists("daemon.pid"), "the stop")
                cleanup.callback(os.kill, pid, signal.SIGTERM)
                process.wait(PATIENCE)  # the daemon may answer before its parent has exited
            found = dict(line.split(" ", 1) for line in stats(client, "settings"))
            found |= process_facts(process, pid, announced[1], folder)
        assert {name: found.get(name) for name, value in expected.items()
                if not released.match(value, found.get(name, "<absent>"))} == {}
    assert process.returncode == 0, (folder / "stderr").read_text()


def prepare(flags, effects):
    """The flags behind those that every start needs, and the effects by name."""
    user = [] if "<user>" in flags else AS_USER
    port = str(free_port())
    flags, effects = (text.replace("<port>", port).replace("<user>", getpass.getuser())
                      for text in (flags, effects))
    any_port = [] if "--config" in flags else ["-p", "-1"]
    return (" ".join([*user, "--announce", *any_port, flags]),
            dict(effect.split("=", 1) for effect in shlex.split(effects)))


@released.spellings("flags.txt", "command-line.txt")
def test_a_flag_has_its_effect(folder, authority, flags, effects):
    flags, expected = prepare(flags, effects)
    check_effects(shlex.split(flags), expected, folder, authority)


@released.spellings("flags.txt")
def test_a_flag_in_a_configuration_file_has_its_effect(folder, authority, flags, effects):
    flags, expected = prepare(flags, effects)
    (folder / "flags.conf").write_text(flags + "\n")
    check_effects(["--config", "flags.conf"], expected, folder, authority)


# Commands


class TextProtocol:
    receive = staticmethod(read_line)
    last_request, last_reply = "mn", "MN"

    @staticmethod
    def encode(request):
        if request == "<fill>":
            return b"".join(b"set %d 0 0 2000 noreply\r\n%s\r\n" % (key, bytes(2000))
                            for key in range(2000))
        return request.replace("<empty>", "").encode() + b"\r\n"


class BinaryProtocol:
    """A packet is written as its opcode and the fields that are not empty: `0x00 key=a`."""
    last_request, last_reply = "0x0a", "0x0a status=0x00"

    @staticmethod
    def encode(request):
        opcode, *words = request.split()
        fields = {}
        for name, value in (word.split("=", 1) for word in words):
            if name in ("cas", "opaque"):
                fields[name] = int(value)
            else:
                fields[name] = bytes.fromhex(value[2:]) if value[:2] == "0x" else value.encode()
        return packets.request(int(opcode, 16), **fields)

    @staticmethod
    def receive(client):
        reply = packets.receive(client)
        if reply is None:
            return "<closed>"
        words = [f"{reply.opcode:#04x}", f"status={reply.status:#04x}"]
        for name in "extras", "key", "value", "opaque", "cas":
            value = getattr(reply, name)
            if value and isinstance(value, bytes):
                value = value.decode() if re.fullmatch(b"[ -~]+", value) else "0x" + value.hex()
            words += [f"{name}={value}"] if value else []
        return " ".join(words)


def start_case(start, lines, *flags):
    """Starts the daemon with the flags of the case, and returns it with the remaining lines."""
    if lines[0].startswith("$ "):
        return start(*flags, *shlex.split(lines[0][2:])), lines[1:]
    return start(*flags), lines


def connect(server, authority):
    if "-Z" in server.process.args:
        return connect_tls(server, authority.context())
    return server.connect()


def check_replies(protocol, start, authority, lines):
    server, lines = start_case(start, lines)
    if lines[-1] != "<closed>":  # so that a reply too many shows
        lines = [*lines, "@ first", f"> {protocol.last_request}", protocol.last_reply]
    clients, cas, request = {}, "", None
    with contextlib.ExitStack() as cleanup:
        for name, steps in released.sections(["@ first", *lines], "@ "):
            if name not in clients:
                clients[name] = cleanup.enter_context(connect(server, authority))
            for step in steps:
                if step.startswith("> "):
                    request = step[2:].replace("<cas>", cas)
                    clients[name].send(protocol.encode(request))
                    continue
                reply = protocol.receive(clients[name])
                found = released.match(step, reply)
                assert found, f"after {request!r}: expected {step!r}, got {reply!r}"
                cas = found.groupdict().get("cas", cas)
    if "> shutdown" in "\n".join(lines[-2:]):
        assert server.process.wait(PATIENCE) == 0


@released.cases("text.txt", "meta.txt", "admin.txt")
def test_a_text_command_gets_its_reply(start, folder, authority, lines):
    check_replies(TextProtocol, start, authority, lines)


@released.cases("binary.txt")
def test_a_binary_command_gets_its_reply(start, folder, authority, lines):
    check_replies(BinaryProtocol, start, authority, lines)


# Statistics and HTTP. The cache holds one item, so that a class has statistics.


@pytest.mark.parametrize("stats", [text_stats, binary_stats])
@released.cases("statistics.txt")
def test_a_group_of_statistics_has_its_names(start, folder, authority, lines, stats):
    server, lines = start_case(start, lines)
    with connect(server, authority) as writer, connect(server, authority) as client:
        assert writer.set(b"key", b"value") == b"STORED\r\n"
        for group, expected in released.sections(lines, "> stats"):
            assert released.absent(expected, stats(client, group)) == []


@pytest.fixture
def fetch(start):
    """fetch(method, path) gives the response and the lines of its body."""
    port = free_port()
    with start("--metrics", f"127.0.0.1:{port}").connect() as client:
        assert client.set(b"key", b"value") == b"STORED\r\n"

    def fetch(method, path):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", port, PATIENCE)) as web:
            web.request(method, path)
            response = web.getresponse()
            return response, response.read().decode().splitlines()
    return fetch


@released.cases("metrics.txt")
def test_a_metric_has_its_name_type_and_labels(fetch, release, lines):
    _, body = fetch("GET", "/metrics")
    types = dict(line.split()[2:] for line in body if line.startswith("# TYPE "))
    samples = [f"{types.get(re.split('[{ ]', line)[0])} {line}" for line in body]
    assert released.absent([f"{line} <number>" for line in lines], samples) == []


@released.cases("routes.txt")
def test_a_route_is_served(fetch, release, lines):
    for request, expected in released.sections(lines, "> "):
        response, body = fetch(*request.split())
        headers = [f"{name}: {value}" for name, value in response.getheaders()]
        assert released.absent(expected, [f"status {response.status}", *headers, *body]) == []


# The programs' output


def flatten(value, path=""):
    if not isinstance(value, dict):
        return [f"{path} {json.dumps(value)}"]
    return [line for key in value for line in flatten(value[key], f"{path}/{key}")]


@released.cases("programs.txt")
def test_a_program_takes_its_flags_and_prints_its_output(start, folder, lines):
    """Within a case, <server> is one daemon, and <tls-server> one that wants a certificate."""
    tls = [*tls_flags(("server.pem", "server.key")), "-o",
           "ssl_verify_mode=2,ssl_ca_cert=authority.pem"]
    for name, flags in ("<server>", []), ("<tls-server>", tls):
        if any(name in line for line in lines):
            address = f"127.0.0.1:{start(*flags).port}"
            lines = [line.replace(name, address) for line in lines]
    for command, expected in released.sections(lines, "$ "):
        program, *words = shlex.split(command)
        first = {"nbqcached": AS_USER, "nbq-load": ["--timeout", str(PATIENCE)]}.get(program, [])
        argv = [program] if program == "cat" else [BUILD / program, *first]
        done = subprocess.run([*argv, *words], capture_output=True, text=True, input="a\nb\na\n",
                              timeout=4 * PATIENCE)
        status = int(expected.pop(0)[5:]) if expected and expected[0].startswith("exit ") else 0
        assert done.returncode == status, f"{command}: {done.stderr}"
        if "--json" in words:
            assert released.absent(expected, flatten(json.loads(done.stdout))) == [], command
            continue
        printed = iter(done.stdout.splitlines())
        for line in expected:
            assert any(released.match(line, one) for one in printed), (command, line, done.stdout)
