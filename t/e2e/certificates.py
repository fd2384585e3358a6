"""A throwaway certificate authority, and clients that trust it."""
import socket
import ssl
import subprocess

import harness


class Authority:
    def __init__(self, folder):
        self.folder = folder
        self.certificate, self.key = self._create("authority")

    def _create(self, name, *options):
        certificate, key = self.folder / f"{name}.pem", self.folder / f"{name}.key"
        subprocess.run([harness.tool("openssl"), "req", "-x509", "-newkey", "ec", "-pkeyopt",
                        "ec_paramgen_curve:P-256", "-nodes", "-subj", f"/CN={name}", "-days", "2",
                        "-out", certificate, "-keyout", key, *options],
                       check=True, capture_output=True)
        return certificate, key

    def issue(self, name, *options):
        """Returns the paths of a certificate and of its key."""
        return self._create(name, "-CA", self.certificate, "-CAkey", self.key,
                            "-addext", "basicConstraints=CA:FALSE", *options)

    def context(self, identity=None, version=ssl.TLSVersion.MAXIMUM_SUPPORTED):
        context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        context.check_hostname = False
        context.maximum_version = version
        context.load_verify_locations(self.certificate)
        if identity:
            context.load_cert_chain(*identity)
        return context


def tls_flags(identity):
    return ["-Z", "-o", "ssl_chain_cert=%s,ssl_key=%s" % identity]


def connect_tls(server, context, plain=None, **options):
    plain = plain or socket.create_connection(("127.0.0.1", server.port), harness.PATIENCE)
    plain.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return harness.Client(context.wrap_socket(plain, **options))
