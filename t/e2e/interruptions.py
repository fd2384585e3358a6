"""Daemons whose work on the restart file is interrupted by t/support/interrupter.c."""
import os

from harness import BUILD


def interrupted(file, calls, at, **more):
    """The environment for such a daemon."""
    settings = {"file": file, "calls": calls, "at": at, **more}
    return {**os.environ, "LD_PRELOAD": str(BUILD / "t/support/interrupter.so"),
            "ASAN_OPTIONS": os.environ.get("ASAN_OPTIONS", "") + ":verify_asan_link_order=0",
            **{f"INTERRUPT_{name.upper()}": str(value) for name, value in settings.items()}}
