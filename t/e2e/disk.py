"""What the tests of the disk tier share."""
import hashlib

import harness

MB = 1 << 20


def value_of(number, length, version=0):
    return hashlib.shake_128(b"%d %d" % (number, version)).digest(64) * (length // 64) \
        + b"." * (length % 64)


def key_of(number):
    return b"key:%016d" % number


def fill(client, numbers, length, version=0, ttl=0):
    """Stores as fast as the server takes it."""
    numbers = list(numbers)
    for at in range(0, len(numbers), 100):
        client.send(b"".join(
            b"set %s 0 %d %d noreply\r\n%s\r\n" % (key_of(number), ttl, length,
                                                   value_of(number, length, version))
            for number in numbers[at:at + 100]))
    client.expect(b"mn\r\n", b"MN\r\n")


def held(client, numbers, length, version=0):
    """The numbers whose keys are there. A wrong value fails the test."""
    numbers, found = list(numbers), []
    for at in range(0, len(numbers), 100):
        client.send(b"get %s\r\n" % b" ".join(map(key_of, numbers[at:at + 100])))
        while (line := client.line()) != b"END\r\n":
            number = int(line.split()[1][4:])
            assert line == b"VALUE %s 0 %d\r\n" % (key_of(number), length)
            assert client.reader.read(length + 2) == value_of(number, length, version) + b"\r\n"
            found.append(number)
    return found


def wait_until_spilled(client):
    """With ext_item_age=0: until memory holds only stubs, and all is written. Each class is judged
    alone, since many stubs would hide a few values in the mean."""
    def done():
        items = client.stats("items")
        return all(items[name] <= 64 * items[name.replace("mem_requested", "number")]
                   for name in items if name.endswith(":mem_requested")) \
            and not client.stats()["extstore_io_queue"]
    harness.wait_until(done, "the values to be on disk")
