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

/* One entry of -l, or the address of --metrics. */
struct endpoint {
    const char *host; /* "*": every interface */
    int port;         /* 0: that of -p */
    bool plain;       /* written with notls:, so it has no TLS even under -Z */
};

struct options {
    struct settings settings;
    enum options_action action;

    struct endpoint listen[OPTIONS_LISTEN_MAX];
    unsigned listen_count; /* 0: loopback */
    int port;              /* 0: none */
    const char *socket_path;
    unsigned socket_mode;
    unsigned backlog;
    struct endpoint metrics; /* off without a host */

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
    struct kept_text *kept; /* the copies that options_keep() has made */
};

/* Sets the defaults. */
void options_init(struct options *options);
void options_free(struct options *options);

/* Checks the options against each other. On failure puts one line with the cause into `error`. */
bool options_check(const struct options *options, struct buffer *error);

/* Returns a terminated copy that lives until options_free(), or NULL. */
char *options_keep(struct options *options, const char *text, size_t length);
