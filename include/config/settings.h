/* The options that decide how clients are served. They do not change once the daemon runs. */
#pragma once

#include <stdbool.h>
#include <stdint.h>

#include "cache/cache.h"

enum protocol_choice {
    PROTOCOL_AUTO,
    PROTOCOL_TEXT, /* with the meta commands */
    PROTOCOL_BINARY,
};

enum io_choice {
    IO_AUTO, /* io_uring where the kernel allows it */
    IO_SYSCALLS,
};

#define PREFIX_DELIMITER_DEFAULT ':'

struct tls_settings {
    bool enabled;
    const char *chain_file;
    const char *key_file; /* NULL: the key is in the chain's file */
    bool key_is_der;
    const char *ca_file;
    const char *ciphers;
    unsigned verify_mode; /* memcached's: 0 none, 1 request, 2 require, 3 once */
    unsigned min_version; /* memcached's: 0 is TLS 1.0, 3 is TLS 1.3 */
    bool session_cache;
};

struct settings {
    struct cache_config cache;
    struct tls_settings tls;
    enum protocol_choice protocol;
    enum io_choice io;
    unsigned threads;
    bool pinning_disabled; /* workers may run on any core of the process */
    unsigned max_connections;
    unsigned requests_per_event;   /* -R; 0: bounded by bytes alone */
    unsigned idle_timeout_seconds; /* 0: none */
    bool cas_disabled;             /* -C: every CAS number reads as 0 */
    bool flush_disabled;           /* -F */
    bool dump_disabled;            /* -X */
    bool watch_disabled;           /* -W */
    bool forecast_disabled;
    bool shutdown_enabled; /* -A */
    bool debug_clock;      /* the command debugtime is allowed */
    char prefix_delimiter; /* -D; 0: not given */
    const char *auth_file; /* -Y */
};

/* The number of threads is 0, which leaves it to the daemon, and the cache has no clock yet. */
struct settings settings_default(void);
