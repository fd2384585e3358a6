"""Reads the files of releases/, whose format releases/README.md describes."""
import pathlib
import re

import pytest

RELEASES = pathlib.Path(__file__).parent / "releases"
PLACEHOLDERS = {
    "<n>": r"\d+",
    "<number>": r"-?\d+(?:\.\d+)?(?:e-\d+)?",
    "<word>": r"\S+",
    "<text>": r".*",
    "<cas>": r"(?P<cas>[1-9]\d*)",
    "<columns>": r"(?:,.*)?",  # CSV may gain columns at its end
    "<empty>": "",
}


def find(*names):
    return [path for name in names for path in sorted(RELEASES.glob(f"*/{name}"))]


def content(text):
    return [line for line in text.splitlines() if line and not line.startswith("#")]


def cases(*names):
    """Parametrizes a test with the folder of the release and the lines of each case."""
    found = []
    for path in find(*names):
        preamble, *parts = re.split(r"(?m)^## (.*)\n", path.read_text())
        assert parts and not content(preamble), f"{path} must start with a title"
        for title, text in zip(parts[::2], parts[1::2]):
            assert content(text), f"{path}: {title} is empty"
            found.append(pytest.param(path.parent, content(text),
                                      id=f"{path.parent.name} {path.stem}: {title}"))
    assert found, f"no release has {names}"
    return pytest.mark.parametrize("release, lines", found)


def spellings(*names):
    """Parametrizes a test with the folder of the release, each spelling, and its effects."""
    found = []
    for path in find(*names):
        for line in content(path.read_text()):
            choices, effects = line.split(" ->")
            found += [pytest.param(path.parent, flags.strip(), effects,
                                   id=f"{path.parent.name} {flags.strip()}")
                      for flags in choices.split(" | ")]
    assert found, f"no release has {names}"
    return pytest.mark.parametrize("release, flags, effects", found)


def sections(lines, mark):
    """Pairs each line that starts with `mark` with the lines up to the next such line."""
    found = []
    for line in lines:
        if line.startswith(mark):
            found.append((line.removeprefix(mark).strip(), []))
        else:
            found[-1][1].append(line)
    return found


def match(expected, line):
    pattern = "".join(PLACEHOLDERS.get(part, re.escape(part))
                      for part in re.split(r"(<\w+>)", expected.removeprefix("~ ")))
    if expected.startswith("~ "):
        fields = r"(?: \w+=\S*?)*"
        pattern = re.sub(r"(?=\\ |<lf>)|(?<!<lf>)$", lambda _: fields, pattern)
    return re.fullmatch(pattern, line)


def absent(expected, lines):
    """The expected lines that match none of `lines`."""
    return [one for one in expected if not any(match(one, line) for line in lines)]
