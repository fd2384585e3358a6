AC_INIT([nbqcached], [0.2.0])
AC_CONFIG_AUX_DIR([.aux])
AC_CONFIG_HEADERS([config.h])
AM_INIT_AUTOMAKE([foreign subdir-objects tar-ustar -Wall -Wno-portability])
AM_SILENT_RULES([yes])

AC_PROG_CC
AM_PROG_AR
AC_PROG_RANLIB
PKG_PROG_PKG_CONFIG

AC_ARG_ENABLE([werror], [AS_HELP_STRING([--enable-werror], [treat warnings as errors])])
AC_ARG_ENABLE([sanitizer],
  [AS_HELP_STRING([--enable-sanitizer=LIST], [build with -fsanitize=LIST, without jemalloc])])
AC_ARG_ENABLE([race-points],
  [AS_HELP_STRING([--enable-race-points], [let tests yield at each atomic step; slow])])
AC_ARG_ENABLE([assertions],
  [AS_HELP_STRING([--enable-assertions], [check what functions assume; the two above do too])])
AC_ARG_ENABLE([lto], [AS_HELP_STRING([--disable-lto], [no link-time optimization])])

# NBQ_REQUIRE(VARIABLE, pkg-config module, Debian package): all that is missing is named at once.
missing=
AC_DEFUN([NBQ_REQUIRE], [PKG_CHECK_MODULES([$1], [$2], [], [missing="$missing $2 ($3)"])])
NBQ_REQUIRE([EVENT], [libevent], [libevent-dev])
NBQ_REQUIRE([JEMALLOC], [jemalloc], [libjemalloc-dev])
NBQ_REQUIRE([HWLOC], [hwloc], [libhwloc-dev])
NBQ_REQUIRE([XXHASH], [libxxhash], [libxxhash-dev])
NBQ_REQUIRE([URING], [liburing], [liburing-dev])
NBQ_REQUIRE([OPENSSL], [openssl], [libssl-dev])
NBQ_REQUIRE([SYSTEMD], [libsystemd], [libsystemd-dev])
NBQ_REQUIRE([ZLIB], [zlib], [zlib1g-dev])
NBQ_REQUIRE([LZMA], [liblzma], [liblzma-dev])
NBQ_REQUIRE([ZSTD], [libzstd], [libzstd-dev])
NBQ_REQUIRE([CHECK], [check], [check])
AS_IF([test -n "$missing"], [AC_MSG_ERROR([missing libraries (Debian's packages):$missing])])

# The end-to-end tests import the distribution's Python packages, so its interpreter comes first.
AC_PATH_PROG([PYTHON], [python3], [python3], [/usr/bin:$PATH])

NBQ_CFLAGS="-std=gnu11 -pthread -fno-strict-aliasing -Wall -Wextra -Wshadow -Wstrict-prototypes"
NBQ_CFLAGS="$NBQ_CFLAGS -Wmissing-prototypes -Wformat=2 -Wvla"
AS_IF([test "$enable_werror" = yes], [NBQ_CFLAGS="$NBQ_CFLAGS -Werror"])
AS_IF([test "$enable_race_points" = yes], [NBQ_CFLAGS="$NBQ_CFLAGS -DNBQ_RACE_POINTS"])
AS_IF([test -n "$enable_sanitizer" && test "$enable_sanitizer" != no], [
  NBQ_CFLAGS="$NBQ_CFLAGS -fsanitize=$enable_sanitizer -fno-sanitize-recover=all"
  NBQ_CFLAGS="$NBQ_CFLAGS -fno-omit-frame-pointer"
  JEMALLOC_LIBS=
  SANITIZER=$enable_sanitizer
  enable_lto=no
], [AC_DEFINE([HAVE_JEMALLOC], [1], [jemalloc serves malloc.])])

AS_IF([test "$enable_assertions$enable_race_points$SANITIZER" = "" || test "$enable_assertions" = no],
  [NBQ_CFLAGS="$NBQ_CFLAGS -DNDEBUG"])

# For x86 in general, gcc zeroes a struct of a hundred bytes with `rep stos`, which takes tens of cycles
# to start. Requests and drafts are such structs.
AC_MSG_CHECKING([whether $CC takes -mmemset-strategy])
saved_cflags=$CFLAGS
strategy=-mmemset-strategy=unrolled_loop:256:noalign,libcall:-1:noalign
CFLAGS="$CFLAGS -Werror $strategy"
AC_COMPILE_IFELSE([AC_LANG_PROGRAM()],
  [AC_MSG_RESULT([yes]); NBQ_CFLAGS="$NBQ_CFLAGS $strategy"], [AC_MSG_RESULT([no])])
CFLAGS=$saved_cflags
NBQ_CFLAGS="$NBQ_CFLAGS -fno-plt"

# The programs are optimized across modules. Fat objects let the many tests link without that cost.
AS_IF([test "$enable_lto" != no], [
  AC_MSG_CHECKING([whether $CC makes fat link-time objects])
  saved_cflags=$CFLAGS
  CFLAGS="$CFLAGS -Werror -flto=auto -ffat-lto-objects"
  AC_LINK_IFELSE([AC_LANG_PROGRAM([], [[
#ifdef __clang__
#error needs a linker plug-in
#endif
  ]])], [enable_lto=yes; NBQ_CFLAGS="$NBQ_CFLAGS -flto=auto -ffat-lto-objects"], [enable_lto=no])
  CFLAGS=$saved_cflags
  AC_MSG_RESULT([$enable_lto])
])

# t/bench/tracer.c stands in for gcc's ThreadSanitizer, so it cannot be built with a real sanitizer.
# Fat link-time objects show that the compiler is gcc, and that this is a build for speed.
AM_CONDITIONAL([TRACING], [test "$enable_lto" = yes])

AS_IF([test "$enable_lto" = yes], [NO_LTO=-fno-lto])
AC_SUBST([NO_LTO])
AC_SUBST([NBQ_CFLAGS])
AC_SUBST([SANITIZER])
AC_CONFIG_FILES([Makefile])
AC_OUTPUT
