"""The binary protocol's packets."""
import collections
import struct

HEADER = struct.Struct(">BBHBBHIIQ")
(GET, SET, ADD, REPLACE, DELETE, INCR, DECR, QUIT, FLUSH, GETQ, NOOP, VERSION, GETK, GETKQ, APPEND,
 PREPEND, STAT, SETQ, ADDQ, REPLACEQ, DELETEQ, INCRQ, DECRQ, QUITQ, FLUSHQ, APPENDQ,
 PREPENDQ) = range(0x1b)
TOUCH, GAT, GATQ, GATK, GATKQ = 0x1c, 0x1d, 0x1e, 0x23, 0x24
SASL_LIST, SASL_AUTH, SASL_STEP = 0x20, 0x21, 0x22
OK, NOT_FOUND, EXISTS, TOO_LARGE, INVALID = range(5)
AUTH_ERROR, UNKNOWN_COMMAND = 0x20, 0x81

Response = collections.namedtuple("Response", "opcode status extras key value opaque cas")


def request(opcode, key=b"", value=b"", extras=b"", cas=0, opaque=0):
    body = extras + key + value
    return HEADER.pack(0x80, opcode, len(key), len(extras), 0, 0, len(body), opaque, cas) + body


def store(key, value, opcode=SET, flags=0, exptime=0, **header):
    return request(opcode, key, value, struct.pack(">II", flags, exptime), **header)


def receive(client):
    """The next response, or None if the server has closed the connection."""
    header = client.reader.read(HEADER.size)
    if not header:
        return None
    magic, opcode, key, extras, data_type, status, length, opaque, cas = HEADER.unpack(header)
    assert (magic, data_type) == (0x81, 0)
    body = client.reader.read(length)
    return Response(opcode, status, body[:extras], body[extras:extras + key], body[extras + key:],
                    opaque, cas)


def ask(client, packet):
    client.send(packet)
    return receive(client)
