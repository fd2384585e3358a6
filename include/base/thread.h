#pragma once

#include <pthread.h>
#include <stdbool.h>

/* Starts a thread with all signals blocked: those are the business of the program's main thread.
 * The name has at most 15 characters. Sets errno on failure. */
bool thread_start(pthread_t *thread, const char *name, void *(*run)(void *), void *argument);
