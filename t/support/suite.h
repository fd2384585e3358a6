#pragma once

#include <check.h>

enum {
    EXIT_SKIPPED = 77 /* for automake */
};

/* Each test program defines this; suite.c runs it. */
Suite *test_suite(void);

/* Adds a case to the suite, with a time limit that only a hang reaches, under sanitizers too. */
TCase *suite_add_case(Suite *suite, const char *name);
