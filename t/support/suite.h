#pragma once

#include <check.h>
#include <stdbool.h>
#include <stdlib.h>

enum {
    EXIT_SKIPPED = 77 /* for automake */
};

/* Under QEMU, the process's memory figures and limits are the emulator's. */
static inline bool suite_is_emulated(void)
{
    return getenv("NBQ_EMULATED");
}

/* Each test program defines this; suite.c runs it. */
Suite *test_suite(void);

/* Adds a case to the suite, with a time limit that only a hang reaches, under sanitizers too. */
TCase *suite_add_case(Suite *suite, const char *name);
