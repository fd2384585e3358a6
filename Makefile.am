# One non-recursive build. Each folder lists its sources and its tests in a build.am of its own.
AM_CPPFLAGS = -D_GNU_SOURCE -include config.h -I$(srcdir)/include -I$(srcdir)/t \
	$(EVENT_CFLAGS) $(HWLOC_CFLAGS) $(XXHASH_CFLAGS) $(URING_CFLAGS) $(OPENSSL_CFLAGS) \
	$(SYSTEMD_CFLAGS) $(ZLIB_CFLAGS) $(LZMA_CFLAGS) $(ZSTD_CFLAGS) $(JEMALLOC_CFLAGS)
AM_CFLAGS = $(NBQ_CFLAGS)
ARFLAGS = cr

bin_PROGRAMS =
noinst_PROGRAMS =
noinst_LIBRARIES =
check_PROGRAMS =
check_LIBRARIES =
dist_man_MANS =
BUILT_SOURCES =
CLEANFILES =
TESTS =
EXTRA_DIST = .dockerignore README.md include scripts conf debian doc t/e2e

# A Check suite defines test_suite() (t/support/suite.h) and links with these.
SUITE_LIBS = libsuite.a libbase.a $(CHECK_LIBS) -lm $(NO_LTO)
check_LIBRARIES += libsuite.a
libsuite_a_SOURCES = t/support/suite.c t/support/suite.h

AM_TESTS_ENVIRONMENT = export NBQ_BUILD='$(abs_builddir)' NBQ_SANITIZER='$(SANITIZER)' \
	PYTHON='$(PYTHON)';
TESTS += t/e2e/run

include src/base/build.am
include src/policy/build.am
include src/store/build.am
include src/cache/build.am
include src/restart/build.am
include src/protocol/build.am
include src/config/build.am
include src/observe/build.am
include src/command/build.am
include src/net/build.am
include src/daemon/build.am
include src/tools/workload/build.am
include src/tools/sim/build.am
include src/tools/load/build.am
include t/support/build.am
include t/stress/build.am
include t/bench/build.am
include conf/build.am

# The README links to the pages under doc/, so they keep that folder.
doc_DATA = README.md
install-data-local: install-conf
	cd $(srcdir) && find doc -type f | while read -r page; do \
	  $(MKDIR_P) "$(DESTDIR)$(docdir)/$${page%/*}" && \
	  $(INSTALL_DATA) "$$page" "$(DESTDIR)$(docdir)/$$page" || exit; done

uninstall-local: uninstall-conf
	cd $(srcdir) && find doc -type f -exec rm -f '$(DESTDIR)$(docdir)/{}' ';'

dist-hook:
	find $(distdir) -name __pycache__ -prune -exec rm -rf {} +
