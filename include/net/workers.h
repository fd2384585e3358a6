/* The worker threads, and the connections that they serve. */
#pragma once

#include "command/executor.h"
#include "config/options.h"
#include "observe/stats.h"

struct tls;

/* Starts as many workers as the settings ask for, placed on the cores that the process may use.
 * Each gets an executor with this configuration. `tls` is NULL if no listener uses TLS. On failure
 * it logs the cause and returns NULL. */
struct workers *workers_start(const struct executor_config *executor, struct tls *tls);
/* Gives the workers up to so long to deliver the replies that are due. Then it joins the threads,
 * closes every connection and frees the workers. */
void workers_stop(struct workers *workers, unsigned drain_seconds);

/* Hands an accepted, non-blocking socket to the least loaded worker, or refuses it as memcached
 * does at the connection limit. It owns the socket either way. Only one thread may call it. */
void workers_adopt(struct workers *workers, int socket, struct service service);
/* The refusal alone, which closes the socket. For the same thread. */
void workers_refuse(struct workers *workers, int socket);

/* The statistics of the workers, of their executors and of their connections. */
struct stats_source workers_stats_source(struct workers *workers);
