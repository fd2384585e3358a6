/* The flags and the configuration file. Parsing touches nothing but that file: names are resolved
 * and other files opened by those who use them. */
#pragma once

#include "base/buffer.h"
#include "config/settings.h"

enum {
    OPTIONS_LISTEN_MAX = 32,
    OPTIONS_THREADS_MAX = 1024,
    OPTIONS_ANY_PORT = -1,
    OPTIONS_FILE_MAX = 1 << 20,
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
    bool plain;       /* notls: */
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
    bool debug_clock;

    struct buffer ignored; /* the names of memcached's tuning options that were given */
    struct kept_text *kept;
};

/* The defaults. settings.threads is 0, for one worker a core, and the cache has no clock yet. */
void options_init(struct options *options);
void options_free(struct options *options);

/* Applies the file of --config, then the flags, and checks them against each other. On failure
 * these three put one line with the cause, without a line end, into `error`. */
bool options_parse(struct options *options, int argc, char **argv, struct buffer *error);
/* Applies the bytes of a configuration file; `name` is for messages. */
bool options_read_config(struct options *options, const char *name, const char *bytes,
                         size_t length, struct buffer *error);
bool options_check(const struct options *options, struct buffer *error);

/* Returns a terminated copy that lives until options_free(), or NULL. */
char *options_keep(struct options *options, const char *text, size_t length);

void options_help(struct buffer *help);

/* The pairs of `stats settings` that options decide. Returns false when memory runs out. */
bool options_report(const struct options *options,
                    void (*emit)(void *context, const char *name, const char *value),
                    void *context);
