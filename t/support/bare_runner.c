/* Runs a Check suite without the library, which a cross compiler does not come with. Each test runs
 * in a process of its own as soon as the suite adds it, so a fixture must be added first. */
#include <stdarg.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/wait.h>
#include <unistd.h>

#include "support/suite.h"

static SFun set_up, tear_down;
static unsigned passed, failed;

Suite *suite_create(const char *name)
{
    printf("%s: ", name);
    return NULL;
}

TCase *suite_add_case(Suite *suite, const char *name)
{
    (void)suite, (void)name;
    set_up = tear_down = NULL;
    return NULL;
}

void tcase_add_checked_fixture(TCase *tc, SFun setup, SFun teardown)
{
    (void)tc;
    set_up = setup;
    tear_down = teardown;
}

static _Noreturn void run_test(const TTest *test, int round)
{
    if (set_up)
        set_up();
    test->fn(round);
    if (tear_down)
        tear_down();
    exit(EXIT_SUCCESS);
}

void _tcase_add_test(TCase *tc, const TTest *ttest, int _signal, int allowed_exit_value, int start,
                     int end)
{
    (void)tc, (void)_signal, (void)allowed_exit_value;
    for (int round = start; round < end; round++) {
        fflush(stdout);
        pid_t child = fork();
        if (child == 0)
            run_test(ttest, round);
        int status = -1;
        if (child > 0 && waitpid(child, &status, 0) == child && status == 0) {
            passed++;
        } else {
            printf("FAILED %s, round %d\n", ttest->name, round);
            failed++;
        }
    }
}

void _ck_assert_failed(const char *file, int line, const char *expr, const char *msg, ...)
{
    printf("%s:%d: %s ", file, line, expr);
    va_list arguments;
    va_start(arguments, msg);
    if (msg)
        vprintf(msg, arguments);
    va_end(arguments);
    putchar('\n');
    exit(EXIT_FAILURE);
}

void _mark_point(const char *file, int line)
{
    (void)file, (void)line;
}

int main(void)
{
    test_suite();
    printf("%u passed, %u failed\n", passed, failed);
    return passed && !failed ? EXIT_SUCCESS : EXIT_FAILURE;
}
