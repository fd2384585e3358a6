/* Everything that the flags and the configuration file can set. Host names and paths are only
 * recorded here; the part that uses one resolves or opens it. */
#pragma once

#include "base/buffer.h"
#include "config/settings.h"

enum {
    OPTIONS_LISTEN_MAX = 32,
    OPTIONS_THREADS_MAX = 1024,
    OPTIONS_ANY_PORT = -1,
};

enum options_action {
    OPTIONS_SERVE,
    OPTIONS_CHECK,
    OPTIONS_HELP,
    OPTIONS_VERSION,
    OPTIONS_LIBRARIES,
};

/* What an address does about TLS under -Z. */
enum tls_choice {
    TLS_AS_CONFIGURED, /* ssl_verify_mode decides about clients' certificates */
    TLS_NONE,          /* notls: */
    TLS_BASIC,         /* btls: asks for no certificate */
    TLS_MUTUAL,        /* mtls: requires one */
};

/* How the clients of an address are served. */
struct service {
    enum tls_choice tls;
    bool has_protocol; /* otherwise that of -B */
    enum protocol_choice protocol;
};

/* One entry of -l, or the address of --metrics. */
struct endpoint {
    const char *host; /* "*": every interface */
    int port;         /* 0: that of -p */
    struct service service;
};

struct options {
    struct settings settings;
    enum options_action action;
    bool as_memcached; /* started under that name */
    bool factor_given, port_given;

    struct endpoint listen[OPTIONS_LISTEN_MAX];
    unsigned listen_count; /* 0: loopback, or as memcached every interface */
    int port;              /* 0: none */
    const char *socket_path;
    unsigned socket_mode;
    unsigned backlog;
    unsigned socket_mark;    /* 0: none */
    struct endpoint metrics; /* off without a host */
    bool metrics_keys;       /* it also serves /keys.json */

    const char *memory_file;
    unsigned memory_file_max_age; /* in seconds; 0: any */

    const char *config_file;
    const char *log_file;
    const char *pid_file;
    const char *user;
    unsigned verbosity;
    unsigned hash_power;
    bool daemon;
    bool announce;
    bool core_dumps;
    bool lock_memory;
    bool large_pages;
    bool sasl;

    struct buffer ignored;  /* the names of memcached's tuning options that were given */
    struct buffer warnings; /* each is terminated */
    struct kept_text *kept; /* the copies that options_keep() has made */
};

/* Sets the defaults. */
void options_init(struct options *options);
/* Changes them to memcached's. Call it before any option is applied. */
void options_act_as_memcached(struct options *options);
void options_free(struct options *options);

/* Notes a warning, which the daemon logs once it has started. */
void options_warn(struct options *options, const char *format, ...) PRINTF_LIKE(2);

/* Checks the options against each other. On failure puts one line with the cause into `error`. */
bool options_check(const struct options *options, struct buffer *error);

/* Returns a terminated copy that lives until options_free(), or NULL. */
char *options_keep(struct options *options, const char *text, size_t length);
