"""The unit and its drop-in. No service manager runs here, so the tests apply what can stop a
daemon themselves: the unit's command, its user, and its filter of system calls."""
import collections
import contextlib
import ctypes
import os
import pathlib
import pwd
import re
import shutil
import socket
import subprocess
import tempfile

import pytest
from certificates import Authority, tls_flags
from harness import NBQCACHED, PATIENCE, ROOT, SANITIZER, Client, free_port, tool, wait_until

UNIT, DROP_IN = ROOT / "conf/nbqcached.service", ROOT / "conf/replace-memcached.conf"
NOBODY = pwd.getpwnam("nobody")
SCMP_ACT_ERRNO_EPERM, SCMP_ACT_ALLOW = 0x00050001, 0x7fff0000


def analyze(*argv):
    return subprocess.run([tool("systemd-analyze"), *argv], capture_output=True, text=True,
                          timeout=PATIENCE)


def settings(*files):
    """The values of each setting, in order."""
    values = collections.defaultdict(list)
    for file in files:
        for name, value in re.findall(r"(?m)^(\w+)=(.*)$", file.read_text()):
            values[name].append(value)
    return values


def allowed_calls(unit):
    groups = {}
    for block in analyze("syscall-filter").stdout.split("\n\n"):
        name, *members = re.findall(r"(?m)^\s*(@?[\w-]+)$", block) or [None]
        groups[name] = members

    def expand(names):
        return set().union(*(expand(groups[name]) if name[0] == "@" else {name} for name in names))

    calls = expand(["@default"])
    for line in unit["SystemCallFilter"]:
        named = expand(line.lstrip("~").split())
        calls = calls - named if line.startswith("~") else calls | named
    return calls


def filter_loader(calls):
    seccomp = ctypes.CDLL("libseccomp.so.2")  # systemd's own dependency
    seccomp.seccomp_init.restype = ctypes.c_void_p
    rules = ctypes.c_void_p(seccomp.seccomp_init(SCMP_ACT_ERRNO_EPERM))
    for name in calls:
        seccomp.seccomp_rule_add(rules, SCMP_ACT_ALLOW,
                                 seccomp.seccomp_syscall_resolve_name(name.encode()), 0)

    def load():
        assert seccomp.seccomp_load(rules) == 0
    return load


@pytest.fixture
def folder():
    """With the daemon in it, and open to the user whom it becomes."""
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(NBQCACHED, name)
        if os.geteuid() == 0:
            os.chown(name, NOBODY.pw_uid, NOBODY.pw_gid)
        yield pathlib.Path(name)


@contextlib.contextmanager
def service(unit, folder, configuration):
    """Yields the process as soon as it has said that it is ready. It must log nothing."""
    argv = [str(folder / os.path.basename(word)) if word.startswith("/") else word
            for word in unit["ExecStart"][-1].split()]
    pathlib.Path(argv[-1]).write_text(configuration)
    user = {}
    if os.geteuid() == 0 and unit["User"][-1]:
        user = {"user": NOBODY.pw_uid, "group": NOBODY.pw_gid, "extra_groups": []}
    for file in folder.iterdir():
        file.chmod(0o755)
    # The leak check needs ptrace, which the filter refuses.
    confine = None if SANITIZER else filter_loader(allowed_calls(unit))
    with socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM) as manager:
        manager.bind(str(folder / "notify"))
        (folder / "notify").chmod(0o777)
        manager.settimeout(PATIENCE)
        with subprocess.Popen(argv, env={**os.environ, "NOTIFY_SOCKET": str(folder / "notify")},
                              cwd="/", stderr=subprocess.PIPE, preexec_fn=confine,
                              umask=int(unit["UMask"][-1], 8), **user) as process:
            try:
                assert manager.recv(99).split() == [b"READY=1", b"MAINPID=%d" % process.pid]
                yield process
            finally:
                process.terminate()
                print(log := process.stderr.read().decode())
            assert (process.wait(PATIENCE), log, manager.recv(99)) == (0, "", b"STOPPING=1")


def placement(pid):
    return sorted(sorted(os.sched_getaffinity(int(thread)))
                  for thread in os.listdir(f"/proc/{pid}/task"))


@pytest.mark.parametrize("drop_in", [False, True], ids=["alone", "drop-in"])
def test_systemd_accepts_the_unit(tmp_path, drop_in):
    copies = {UNIT: tmp_path / UNIT.name}
    if drop_in:
        copies[DROP_IN] = tmp_path / f"{UNIT.name}.d" / DROP_IN.name
    for file, copy in copies.items():
        copy.parent.mkdir(exist_ok=True)
        copy.write_text(file.read_text().replace("/usr/bin/nbqcached", NBQCACHED))
    result = analyze("verify", "--man=no", copies[UNIT])
    assert (result.returncode, re.findall(".*nbqcached.*", result.stderr)) == (0, [])


def test_tls_metrics_and_pinning_work_under_the_units_hardening(start, folder):
    authority, port, metrics = Authority(folder), free_port(), free_port()
    example = (ROOT / "conf/nbqcached.conf").read_text().replace("11211", str(port))
    additions = [*tls_flags(authority.issue("server")), "--metrics", f"127.0.0.1:{metrics}"]
    free = start()
    with service(settings(UNIT), folder, example + " ".join(additions)) as process:
        plain = socket.create_connection(("127.0.0.1", port), PATIENCE)
        with Client(authority.context().wrap_socket(plain)) as client:
            assert client.set(b"key", b"v" * 500000) == b"STORED\r\n"
            client.expect(b"refresh_certs\r\ncache_memlimit 32\r\n", b"OK\r\nOK\r\n")
            assert client.get(b"key") == b"v" * 500000
            assert client.stats("settings")["io_path"] == free.stats("settings")["io_path"]
        with Client(socket.create_connection(("127.0.0.1", metrics), PATIENCE)) as browser:
            assert b" 200 " in browser.ask(b"GET /healthz HTTP/1.0\r\n\r\n")
        wait_until(lambda: placement(process.pid) == placement(free.process.pid), "pinned workers")


def test_the_drop_in_follows_memcacheds_configuration(folder):
    configuration = f"""
        -d
        logfile {folder}/memcached.log
        -m 64
        -u nobody
        -s {folder}/memcached.sock
        -a 770
        -P {folder}/memcached.pid"""
    with service(settings(UNIT, DROP_IN), folder, configuration) as process:
        connection = socket.socket(socket.AF_UNIX)
        connection.connect(str(folder / "memcached.sock"))
        with Client(connection) as client:
            assert client.stats()["pid"] == process.pid
            assert client.stats("settings")["growth_factor"] == "1.25"
        assert int((folder / "memcached.pid").read_text()) == process.pid
        assert (folder / "memcached.sock").stat().st_uid == (os.geteuid() or NOBODY.pw_uid)
        assert (folder / "memcached.sock").stat().st_mode & 0o777 == 0o770
        assert not (folder / "memcached.log").exists()
