"""Seeded random command sequences get the same replies from memcached and from nbqcached.

Both get the same pipelined batches, nbqcached cut at random bytes. NBQ_COMPARISON_SEEDS=N runs
more sequences.

The reference is memcached 1.6.45: NBQ_MEMCACHED=PATH names it. Without that the installed one is
used, and if it is older, its known faults and gaps are left out: see OLD_FAULTS."""
import base64
import contextlib
import difflib
import os
import random
import re
import struct
import threading
import time

import pytest

import harness
import packets

SEEDS = range(int(os.environ.get("NBQ_COMPARISON_SEEDS", 4)))
BATCHES, BATCH_COMMANDS = 100, 20
MAX_VALUE = 1 << 20
KEYS = [b"a", b"b", b"counter", "schlüssel".encode(), b"k" * 250]
NUMBERS = [b"0", b"1", b"9", b"10", b"100", b"4294967295", b"18446744073709551615"]
# No minus sign: memcached looks for one beyond the end of a large number, in stale memory.
VALUES = NUMBERS * 2 + [b"", b"x", b" 7", b"7 x", b"18446744073709551616", b"\0\xff\r\n"]
# Not +2, which we still read as older versions of memcached did, nor a lone minus sign or carriage
# return, which it reads as a number.
ODD_WORDS = [b"", b"w", b"-1", b"3x", b"007000", b"1.5", b"noreply", b"j" * 251, b"q", b"v v", b"Z",
             b"99999999999999999999", b"T", b"Tx", b"C", b"F", b"N", b"M", b"F-1", b"F4294967296",
             b"MX", b"MSS", b"D-1", b"Jx", b"E-1", b"b", b"\xfe", b"P L", b"k\0k"]
# What memcached 1.6.18, Debian 12's, does otherwise than 1.6.45. The commands avoid these with it.
OLD_FAULTS = {
    "flags": "it lacks the meta flag E, mg C, md x, ms s and ms N",
    "quiet ma": "q does not hide that ma has created an item",
    "malformed": "it runs a refused value as commands, and says ERROR to a wrong number of words",
    "hold time": "delete takes no time but 0",
}
CHOSEN_CAS = [b"%d" % number for number in ((1 << 60) + 1, 1 << 63, (1 << 64) - 1)]  # for E
CAS = b"@" * 20  # stands for the key's CAS number as the batch starts


@pytest.fixture
def memcached():
    """Starts memcached, and kills it afterwards: it takes a second to stop by itself."""
    with contextlib.ExitStack() as cleanup:
        def start(*flags):
            # Its background threads hold references, which keep decr from padding with spaces.
            server = harness.Server(*flags, "-t", "1", "-o", "no_lru_maintainer,no_lru_crawler",
                                    program=harness.memcached_program())
            cleanup.callback(server.process.wait)
            cleanup.callback(server.process.kill)
            return server
        yield start


class Commands:
    """Each method makes a command for self.key."""

    def __init__(self, seed, faults, flushes):
        self.random = random.Random(seed)
        self.pick = self.random.choice
        self.faults = faults
        self.flushes = flushes
        self.key = None

    def chance(self, share):
        return self.random.random() < share

    def value(self):
        if self.chance(0.02):
            return b"v" * self.pick([300, 5000, 70000] * 4 + [MAX_VALUE + 1])
        return self.pick(VALUES)

    def exptime(self):
        return self.pick([0, 0, 0, 1000, 5000, 2592000, 2592001, -1, int(time.time()) + 9000])

    def cas(self):
        return self.pick([CAS, CAS, CAS, b"0", b"9" * 19, CHOSEN_CAS[1]])

    def line(self, words, value=None):
        if "malformed" not in self.faults and self.chance(0.1):
            words = self.spoil(words, value)
        line = self.pick([b" "] * 9 + [b"  "]).join(words) + self.pick([b"\r\n"] * 9 + [b"\n"])
        if value is None:
            # A flush of its output makes memcached let go of items, and keeps the earlier replies
            # from being dropped together with those of a get that fails.
            return b"mn\r\n" * (words[0] != b"mg") + line
        # After a bad end, memcached gives the number of an E to the next store.
        return line + value + (b"xy" if self.chance(0.02) and b" E" not in line else b"\r\n")

    def spoil(self, words, value):
        """Not where memcached would touch keys before it fails, nor so that a store's length moves:
        then memcached runs the value as commands."""
        if words[0] in (b"gat", b"gats", b"flush_all"):
            return words
        if {b"MD", b"x"} & set(words[2:]) and value is None:  # meta() has chosen their flags
            return words
        at, odd = self.random.randrange(1, len(words) + 1), self.pick(ODD_WORDS)
        length_at = 0 if value is None else 2 if words[0] == b"ms" else 4
        if at <= length_at:
            fits = at < length_at and odd and b" " not in odd
            return words[:at] + [odd] + words[at + 1:] if fits else words
        if words[0] == b"ms" and odd and not odd[:1].isalnum():  # there it runs the value too
            return words
        spoiled = words[:at] + [odd] + words[at + self.pick([0, 1]):]
        fields = b" ".join(spoiled).split()
        differs = fields[0] == b"delete" and (len(fields) > 4 or fields[1:] == [b"noreply"])
        return words if differs else spoiled

    def text(self):
        name = self.pick(b"set set set add replace append prepend cas get get gets gat gats delete "
                         b"incr decr touch".split())
        noreply = [b"noreply"] * self.chance(0.15)
        exptime = b"%d" % self.exptime()
        if self.flushes and self.chance(0.01):
            odd = [[b"nothing"], [b""], [b"verbosity"], [b"get"], [b"mg"], [b"shutdown"]]
            return self.line(self.pick([[b"flush_all"], [b"flush_all", b"0"], [b"flush_all", b"x"]]
                                       + odd * ("malformed" not in self.faults)) + noreply)
        if name.startswith(b"g"):
            most = 6 if name.startswith(b"gat") else 30  # memcached may close on a gat over 2 KB
            keys = self.random.choices(KEYS, k=self.pick([1, 1, 2, most]))
            return self.line([name] + [exptime] * name.startswith(b"gat") + keys)
        if name == b"delete":
            hold = b"0" if "hold time" in self.faults else self.pick([b"0", b"10"])
            return self.line([name, self.key] + [hold] * self.chance(0.2) + noreply)
        if name in (b"incr", b"decr", b"touch"):
            argument = exptime if name == b"touch" else self.pick(NUMBERS)
            return self.line([name, self.key, argument] + noreply)
        value = self.value()
        words = [name, self.key, self.pick([b"0", b"1000", b"4294967295"]), exptime,
                 b"%d" % len(value)] + [self.cas()] * (name == b"cas")
        return self.line(words + noreply, value)

    def meta(self):
        if self.chance(0.1):
            return self.text()
        name = self.pick([b"mg", b"mg", b"mg", b"ms", b"ms", b"md", b"ma"])
        letters = {b"mg": "cfhklOqstuvvNRT", b"ms": "cCFIkOqTM", b"md": "CIIkOqT",
                   b"ma": "CNJDTMqtcvkO"}[name]
        if "flags" not in self.faults:
            letters += {b"mg": "CE", b"ms": "EsNM", b"md": "ExF", b"ma": "E"}[name]
        tokens = {
            "E": lambda: self.pick(CHOSEN_CAS),
            "O": lambda: self.pick([b"", b"1", b"o" * 31]),
            "N": lambda: self.pick([b"0", b"2000"]),
            "R": lambda: self.pick([b"500", b"3000", b"20000"]),
            "T": lambda: b"%d" % self.exptime(),
            "C": self.cas,
            "F": lambda: self.pick(NUMBERS[:6]),
            "J": lambda: self.pick(NUMBERS),
            "D": lambda: self.pick(NUMBERS),
            "M": lambda: self.pick("EAPRS" if name == b"ms" else "I+D-").encode(),
        }
        chosen = dict.fromkeys(self.random.sample(letters, self.random.randrange(7)))
        if name == b"ma" and {"T", "E"} & set(chosen):  # memcached loses these if the number grows
            chosen["M"], tokens["M"] = None, lambda: b"D"
        if name == b"ma" and "N" in chosen and "quiet ma" in self.faults:
            chosen.pop("q", None)
        if "x" in chosen:  # memcached keeps the CAS number although the value has changed
            chosen["E"] = None
        flags = [letter.encode() + tokens.get(letter, bytes)() for letter in chosen]
        words = [name, self.key]
        if len(self.key) < 100 and self.chance(0.15):
            words[1] = base64.b64encode(self.key)
            flags.append(b"b")
        if name != b"ms":
            return self.line(words + flags)
        value = self.value()
        return self.line(words + [b"%d" % len(value)] + flags, value)

    def binary(self):
        names = ("GET GETQ GETK GETKQ SET SET SETQ ADD ADDQ REPLACE REPLACEQ APPEND APPENDQ "
                 "PREPEND PREPENDQ DELETE DELETEQ INCR INCRQ DECR DECRQ TOUCH GAT GATQ GATK GATKQ")
        name = self.pick(names.split())
        opcode, exptime = getattr(packets, name), self.exptime() % (1 << 32)
        header = {"opaque": self.random.randrange(1, 1 << 32),
                  "cas": self.pick([0, 0, 0, int.from_bytes(CAS[:8], "big"), 1 << 62])}
        if self.flushes and self.chance(0.02):
            opcode = self.pick([packets.FLUSH, packets.FLUSHQ, packets.SASL_LIST, 0x1b, 0xff])
            return packets.request(opcode, **header)
        if name.startswith(("SET", "ADD", "REPLACE")):
            return packets.store(self.key, self.value(), opcode, self.pick([0, 1, (1 << 32) - 1]),
                                 exptime, **header)
        if name.startswith(("INCR", "DECR")):
            extras = struct.pack(">QQI", int(self.pick(NUMBERS)), int(self.pick(NUMBERS)), exptime)
            return (packets.request(packets.NOOP, opaque=1) +
                    packets.request(opcode, self.key, extras=extras, **header))
        extras = struct.pack(">I", exptime) if name.startswith(("TOUCH", "GAT")) else b""
        value = self.value() if "PEND" in name else b""
        return packets.request(opcode, self.key, value, extras, **header)


def normal_meta_line(match):
    line = re.sub(rb" (c(?!0)|l)\d{1,15}\b", rb" \1", match[0])
    if line.startswith((b"VA", b"HD")):  # memcached forgets the base64 when it copies an item
        line = re.sub(rb" k([\w=]+) b(?=\s)", lambda key: b" k" + base64.b64decode(key[1]), line)
    # Times may be a few seconds apart. For one in the past memcached shows nearly 2^32, and we 0.
    return re.sub(rb" t(\d+)", lambda ttl: b" t%d" % (round(int(ttl[1]), -3) * (len(ttl[1]) < 10)),
                  line)


def text_replies(client):
    lines = []
    while not (line := client.line()).startswith(b"VERSION "):
        assert line, b"".join(lines)[-500:]
        lines.append(line)
    # memcached sends an empty line behind the error of a get.
    replies = re.sub(rb"(?m)^((?:CLIENT_|SERVER_)ERROR):? .*\r(\n\r)?$", rb"\1\r", b"".join(lines))
    replies = re.sub(rb"(?m)^(VALUE [^ ]+ \d+ \d+) [1-9]\d{0,14}\r$", rb"\1 CAS\r", replies)
    return re.sub(rb"(?m)^(VA|HD|NS|EX|NF) .*\r$", normal_meta_line, replies).split(b"\n")


def binary_replies(client):
    replies = []
    while (reply := packets.receive(client)).opcode != packets.VERSION:
        replies.append(reply._replace(cas=bool(reply.cas)))
    return replies


class Side:
    def __init__(self, server, dialect):
        self.client, self.inspector = server.connect(), server.connect()
        self.binary = dialect == "binary"

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.close()
        self.inspector.close()

    def cas_numbers(self):
        self.inspector.send(b"".join(b"me %s\r\n" % key for key in KEYS))
        found = [re.search(rb" cas=(\d+)", self.inspector.line()) for _ in KEYS]
        return {key: int(match[1]) if match else 1 << 62 for key, match in zip(KEYS, found)}

    def run(self, batch, cutter=None):
        numbers = self.cas_numbers()
        if self.binary:
            data = b"".join(command.replace(CAS[:8], numbers[key].to_bytes(8, "big"))
                            for key, command in batch) + packets.request(packets.VERSION)
        else:
            data = b"".join(command.replace(CAS, b"%020d" % numbers[key])
                            for key, command in batch) + b"version\r\n"
        cuts = sorted(cutter.sample(range(1, len(data)), 8)) if cutter else []
        # From a thread: a server stops reading while its long replies are not read.
        sender = threading.Thread(target=self.send, args=(data, cuts))
        sender.start()
        replies = (binary_replies if self.binary else text_replies)(self.client)
        sender.join()
        return replies

    def send(self, data, cuts):
        for begin, end in zip([0] + cuts, cuts + [len(data)]):
            self.client.send(data[begin:end])
            os.sched_yield()


def brief(things):
    return [re.sub(r"(.)\1{40,}", r"\1...", repr(thing)) for thing in things]


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("dialect", ["text", "meta", "binary"])
def test_replies_equal_memcacheds(start, memcached, dialect, seed):
    flags = ["-m", "256"] + ["-C"] * (seed % 4 == 1)
    reference = memcached(*flags)
    version = tuple(map(int, re.findall(r"\d+", reference.stats()["version"])))
    faults = OLD_FAULTS if version < (1, 6, 45) else {}
    # Under -C, memcached's flush also drops what is stored later in the same second.
    commands = Commands(f"{dialect} {seed}", faults, flushes="-C" not in flags)
    with Side(start(*flags), dialect) as ours, Side(reference, dialect) as theirs:
        for _ in range(BATCHES):
            batch = []
            for _ in range(BATCH_COMMANDS):
                commands.key = commands.pick(KEYS)
                batch.append((commands.key, getattr(commands, dialect)()))
            got, expected = ours.run(batch, commands.random), theirs.run(batch)
            if got != expected:
                changes = difflib.unified_diff(brief(expected), brief(got), "memcached", "ours")
                pytest.fail("\n".join([*brief(command for _, command in batch), *changes]), False)
