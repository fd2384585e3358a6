/* Turns clients' bytes into replies: it parses requests, prefetches their items, and executes them
 * in order. It knows no sockets, so tests and fuzzers drive it directly. Each thread has its own.
 */
#pragma once

#include "command/execution.h"

/* The configuration is copied. Returns NULL, with errno set, on failure. */
struct executor *executor_create(const struct executor_config *config,
                                 struct cache_session *session);
void executor_destroy(struct executor *executor);

/* The session's way to the disk tier, which the caller has to run; NULL if there is no tier. */
struct cache_port *executor_port(const struct executor *executor);

/* Ticks the cache and runs up to JOBS_MAX jobs, each for a different client. The replies do not
 * depend on how a client's input is divided among runs. If the output cannot grow, a job that loses
 * a reply gets none at all, and JOB_CLOSE. */
void executor_run(struct executor *executor, struct job *jobs, size_t count, struct output *output);

/* Adds the executor's counts to the sample. Any thread may call it. */
void executor_collect_stats(const struct executor *executor, struct sample *sample);
