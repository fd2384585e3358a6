"""Drives a headless Chromium over its DevTools pipe, which needs no driver and no library."""
import json
import os
import signal
import socket
import subprocess

from harness import PATIENCE, tool

FLAGS = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync",
         "--disable-background-networking", "--disable-component-update", "--no-proxy-server",
         "--disable-dev-shm-usage", "--remote-debugging-pipe",
         "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"]


class Browser:
    def __init__(self, folder):
        self.socket, theirs = socket.socketpair()
        self.socket.settimeout(4 * PATIENCE)  # a browser starts slowly on a busy machine
        self.unread, self.calls, self.errors = b"", 0, []
        sandbox = ["--no-sandbox"] if os.geteuid() == 0 else []  # it refuses root otherwise
        # Chromium reads descriptor 3 and writes 4.
        with theirs, open(folder / "log", "wb") as log:
            self.process = subprocess.Popen(
                ["sh", "-c", 'exec "$@" 3<&0 4<&0 </dev/null', "sh", tool("chromium"), *FLAGS,
                 *sandbox, f"--user-data-dir={folder / 'profile'}", "about:blank"],
                stdin=theirs, stdout=log, stderr=log, start_new_session=True,
                env={**os.environ, "HOME": str(folder)})

    def close(self):
        self.socket.close()  # it exits at that, and removes its temporary files
        try:
            self.process.wait(PATIENCE)
        except subprocess.TimeoutExpired:
            os.killpg(self.process.pid, signal.SIGKILL)
            self.process.wait()

    def _receive(self):
        while b"\0" not in self.unread:
            more = self.socket.recv(1 << 16)
            assert more, "the browser has exited"
            self.unread += more
        text, self.unread = self.unread.split(b"\0", 1)
        message = json.loads(text)
        if message.get("method") == "Runtime.exceptionThrown":
            self.errors.append(message["params"]["exceptionDetails"])
        return message

    def call(self, method, session=None, until=None, **params):
        """Returns the result, once the event `until` has come too."""
        self.calls += 1
        request = {"id": self.calls, "method": method, "params": params}
        if session:
            request["sessionId"] = session
        self.socket.sendall(json.dumps(request).encode() + b"\0")
        reply = None
        while not reply or until:
            message = self._receive()
            if message.get("id") == self.calls:
                assert "error" not in message, message
                reply = message
            elif (message.get("method"), message.get("sessionId")) == (until, session):
                until = None
        return reply["result"]


class Tab:
    def __init__(self, browser):
        self.browser = browser
        self.target = browser.call("Target.createTarget", url="about:blank")["targetId"]
        self.session = browser.call("Target.attachToTarget", targetId=self.target,
                                    flatten=True)["sessionId"]
        self.call("Page.enable")
        self.call("Runtime.enable")

    def call(self, method, **params):
        return self.browser.call(method, self.session, **params)

    def close(self):
        self.browser.call("Target.closeTarget", targetId=self.target)

    def open(self, url, first_script=""):
        self.call("Page.addScriptToEvaluateOnNewDocument", source=first_script)
        self.call("Page.navigate", url=url, until="Page.loadEventFired")

    def emulate(self, width, scheme="light"):
        self.call("Emulation.setDeviceMetricsOverride", width=width, height=800,
                  deviceScaleFactor=1, mobile=False)
        self.call("Emulation.setEmulatedMedia",
                  features=[{"name": "prefers-color-scheme", "value": scheme}])

    def run(self, script):
        """The script's value; for a promise, what it comes to."""
        reply = self.call("Runtime.evaluate", expression=script, awaitPromise=True,
                          returnByValue=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"].get("value")

    def each(self, selector, expression):
        """The expression's value for each element `e` that matches and is displayed."""
        return self.run(f"[...document.querySelectorAll({json.dumps(selector)})]"
                        f".filter(e => e.checkVisibility()).map(e => {expression})")

    def texts(self, selector):
        return self.each(selector, "e.textContent")

    def text(self, selector):
        [only] = self.texts(selector)
        return only
