#!/usr/bin/python3
"""scripts/check-layout on small trees, each with one violation. scripts/lint runs this."""
import pathlib
import subprocess
import tempfile
import unittest

CHECKER = pathlib.Path(__file__).resolve().parents[2] / "scripts/check-layout"

# What each folder may include beside itself, written out apart from the checker's own table.
BELOW_CACHE = "base policy protocol store"
MAY_USE = {
    "base": "",
    "policy": "base",
    "protocol": "base",
    "store": "base",
    "cache/memory": f"{BELOW_CACHE} cache",
    "cache/table": f"{BELOW_CACHE} cache cache/memory",
    "cache/reclaim": f"{BELOW_CACHE} cache cache/memory cache/table",
    "cache/ops": f"{BELOW_CACHE} cache cache/memory cache/table cache/reclaim",
    "cache": f"{BELOW_CACHE} cache/memory cache/table cache/reclaim cache/ops",
    "config": f"{BELOW_CACHE} cache",
    "observe": f"{BELOW_CACHE} cache config",
    "command": f"{BELOW_CACHE} cache config observe",
    "net": f"{BELOW_CACHE} cache config observe command",
    "daemon": f"{BELOW_CACHE} cache config observe command net",
    "tools/workload": "base policy protocol cache",
    "tools/sim": "base policy protocol cache tools/workload",
    "tools/load": "base policy protocol cache tools/workload",
}

HEADER_ONLY = r"""
/* void in_a_comment(void);
#include "net/a.h" */
#include <net/if.h>
#define CALL(x) \
    called(x);
struct opaque;
struct table { int (*member)(void); } __attribute__((packed));
typedef int handler(void);
extern const struct table one_implementation, *const all[COUNT(2)];
extern void (*hook)(void);
_Static_assert(sizeof(int) == 4, "a; b()");
static inline int brace(void) { if (one()) { return '}'; } return two(); }
"""


def check(files, *arguments):
    """The status and the lines printed, for a tree with a.c and a.h in each folder, and `files`."""
    tree = {f"src/{folder}/a.c": "" for folder in MAY_USE}
    tree |= {f"include/{folder}/a.h": "void a(void);" for folder in MAY_USE}
    with tempfile.TemporaryDirectory() as root:
        for name, text in (tree | {"t/support/a.h": ""} | files).items():
            path = pathlib.Path(root, name)
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_text(text)
        done = subprocess.run([CHECKER, "--root", root, *arguments], stdout=subprocess.PIPE,
                              text=True)
    return done.returncode, done.stdout.splitlines()


class Layout(unittest.TestCase):
    def test_of_all_pairs_of_folders_only_the_allowed_pass(self):
        everything = "".join(f'#include "{folder}/a.h"\n' for folder in MAY_USE)
        status, lines = check({f"src/{folder}/a.c": everything for folder in MAY_USE})
        self.assertEqual(status, 1)
        self.assertEqual({line.split(", but")[0] for line in lines}, {
            f"src/{user}/a.c:{number}: includes {used}/a.h"
            for user, allowed in MAY_USE.items() for number, used in enumerate(MAY_USE, 1)
            if used not in [user, *allowed.split()]})

    def test_each_kind_of_violation_fails_with_its_cause(self):
        for name, text, cause in [
            ("include/base/a.h", '#include "net/a.h"', "base may not use net"),
            ("src/base/a.c", "# include <net/a.h>", "base may not use net"),
            ("src/base/a.c", '#include "../../include/net/a.h"', "base may not use net"),
            ("src/net/a.c", '#include "../base/a.c"', "headers belong in include/"),
            ("src/net/a.c", '#include "support/a.h"', "only tests may include"),
            ("include/cache/a.h", '#include "cache/memory/a.h"', "a public header of the cache"),
            ("src/net/a.c", '#include "cache/ops/a.h"', "cache/ops is private to the cache"),
            ("t/unit/net/a.c", '#include "cache/ops/a.h"', "cache/ops is private to the cache"),
            ("src/extra/a.c", "", "src/extra is not in the table"),
            ("include/server/a.h", "", "include/server is not in the table"),
            ("include/tools/a.h", "", "include/tools is not in the table"),
            ("t/unit/server/a.c", "", "there is no src/server"),
            ("include/net/b.h", "char *b(int (*c)(void),\n int d);", "declares b(), but"),
            ("include/net/b.h", "handler b;", "declares b(), but"),
            ("include/cache/ops/b.h", HEADER_ONLY + "int b(void);", "declares b(), but"),
        ]:
            with self.subTest(name=name, text=text):
                status, lines = check({name: text})
                self.assertEqual((status, len(lines)), (1, 1), lines)
                self.assertTrue(lines[0].startswith(f"{name}:"), lines)
                self.assertIn(cause, lines[0])

    def test_the_caches_own_top_headers_are_not_public(self):
        for name, status in [("src/cache/b.c", 0), ("src/cache/ops/b.c", 1), ("src/net/b.c", 1)]:
            files = {"include/cache/upkeep.h": "", name: '#include "cache/upkeep.h"'}
            self.assertEqual(check(files)[0], status, name)

    def test_a_folder_of_headers_needs_its_sources(self):
        with tempfile.TemporaryDirectory() as root:
            for folder in ("src", "include/net"):
                pathlib.Path(root, folder).mkdir(parents=True)
            pathlib.Path(root, "include/net/a.h").touch()
            done = subprocess.run([CHECKER, "--root", root], capture_output=True, text=True)
        self.assertEqual((done.returncode, done.stdout),
                         (1, "include/net/a.h: include mirrors src, but there is no src/net\n"))

    def test_the_exceptions_pass(self):
        self.assertEqual(check({
            "include/base/b.h": HEADER_ONLY,
            "include/cache/b.h": "void defined_in_a_sub_folder(void);",
            "t/unit/cache/table/a.c": '#include "cache/table/a.h"\n#include "support/a.h"',
            "t/unit/tools/a.c": '#include "tools/sim/a.h"',
        }), (0, []))

    def test_named_files_limit_the_report(self):
        files = {"src/base/a.c": '#include "net/a.h"'}
        self.assertEqual(check(files, "src/net/a.c"), (0, []))
        self.assertEqual(check(files, "./src/base/a.c"),
                         (1, ["src/base/a.c:1: includes net/a.h, but base may not use net"]))


if __name__ == "__main__":
    unittest.main()
