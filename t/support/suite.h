#pragma once

#include <check.h>
#include <stdbool.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "base/small_file.h"

enum {
    EXIT_SKIPPED = 77 /* for automake */
};

/* A memory figure of this process, such as "VmRSS:". */
static inline uint64_t suite_status_bytes(const char *name)
{
    char status[4096];
    small_file_read("/proc/self/status", status, sizeof status);
    return strtoull(strstr(status, name) + strlen(name), NULL, 10) << 10;
}

/* Under QEMU, the process's memory figures and limits are the emulator's. */
static inline bool suite_is_emulated(void)
{
    return getenv("NBQ_EMULATED");
}

/* Each test program defines this; suite.c runs it. */
Suite *test_suite(void);

/* Adds a case to the suite, with a time limit that only a hang reaches, under sanitizers too. */
TCase *suite_add_case(Suite *suite, const char *name);
