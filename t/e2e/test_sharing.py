"""What 64 workers share, as t/bench/sharing-bench counts it."""
import csv
import subprocess

import pytest

from harness import BUILD

PROGRAM = BUILD / "t/bench/sharing-bench"
pytestmark = pytest.mark.skipif(not PROGRAM.exists(), reason="only gcc's release build has it")


def count(workload):
    """For each request. In so short a run no single item is written by half of the workers, so a
    shared line is one that belongs to the whole cache."""
    output = subprocess.run([PROGRAM, "100000", workload], check=True, capture_output=True,
                            text=True, timeout=300).stdout
    [row] = csv.DictReader(output.splitlines())
    return {name: float(row[name]) for name in ("shard_locks", "shared_locks", "shared_writes")}


@pytest.mark.parametrize("workload, shard_locks", [("get", 0), ("get of 250 KB", 0),
                                                   ("overwrite", 1)])
def test_gets_and_overwrites_share_nothing_but_their_shard(workload, shard_locks):
    assert count(workload) == pytest.approx(
        {"shard_locks": shard_locks, "shared_locks": 0, "shared_writes": 0}, abs=0.001)


def test_the_count_sees_the_class_lock_that_refills_a_magazine():
    assert 0.01 < count("set of a new key")["shared_locks"] < 0.1
