/* The worker threads, and the connections that they serve. */
#pragma once

#include "command/executor.h"

/* Starts settings->threads workers, placed on the cores that the process may use. Logs the cause
 * and returns NULL on failure. The caller stores the result in server->workers. */
struct workers *workers_start(struct server *server);
/* Closes every connection, joins the threads and frees all. */
void workers_stop(struct workers *workers);

/* The cores that the process may use: the default number of workers. */
unsigned workers_available_cores(void);

/* Hands an accepted, non-blocking socket to the least loaded worker, or refuses it as memcached
 * does at the connection limit. Owns the socket either way. From one thread. */
void workers_adopt(struct workers *workers, int socket, bool use_tls);

/* Each has the meaning of memcached's statistic of that name, except where noted. */
enum workers_counter {
    WORKERS_TOTAL_CONNECTIONS,
    WORKERS_REJECTED_CONNECTIONS,
    WORKERS_BYTES_READ,
    WORKERS_BYTES_WRITTEN,
    WORKERS_IDLE_KICKS,
    WORKERS_SSL_HANDSHAKE_ERRORS,
    WORKERS_SSL_NEW_SESSIONS,
    WORKERS_READ_BUF_OOM,
    WORKERS_RESPONSE_OBJ_OOM,
    WORKERS_UPLOADS_REFUSED,     /* ours: unfinished requests given up for their memory */
    WORKERS_AUTH_TIMEOUTS,       /* ours */
    WORKERS_SLOW_READERS_CLOSED, /* ours: closed for the memory that their replies held */
    WORKERS_COUNTERS
};

struct workers_stats {
    uint64_t counters[WORKERS_COUNTERS]; /* both count from the start */
    uint64_t executor[EXECUTOR_COUNTERS];
    uint64_t connections;
    uint64_t input_bytes;  /* held for unfinished requests */
    uint64_t output_bytes; /* held for clients that have not read them */
    const char *io_path;   /* "io_uring" or "syscalls" */
};

struct connection_info {
    int socket;        /* open during the visit */
    const char *state; /* memcached's name for it */
    unsigned idle_seconds;
};

/* Any thread may call these, a worker in the middle of a command too. */
void workers_stats(struct workers *workers, struct workers_stats *stats);
void workers_visit_connections(struct workers *workers,
                               void (*visit)(void *context, const struct connection_info *info),
                               void *context);
