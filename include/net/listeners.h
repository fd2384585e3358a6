/* The sockets on which clients connect. One thread accepts, and hands each client to a worker. */
#pragma once

#include "config/options.h"
#include "net/activation.h"
#include "net/workers.h"

struct address;
struct event_base;

enum {
    LISTENERS_RETRY_MILLIS = 20 /* after the process has run out of descriptors */
};

/* Resolves the addresses and binds nothing yet. On failure these four put one line with the cause
 * into `error`. */
struct listeners *listeners_create(const struct options *options, struct buffer *error);
/* A socket file that no one listens on is replaced. */
bool listeners_bind(struct listeners *listeners, struct buffer *error);
/* Finds what would make listeners_bind() fail, other than a daemon that is still serving there. */
bool listeners_check(struct listeners *listeners, struct buffer *error);
bool listeners_start(struct listeners *listeners, struct event_base *events,
                     struct workers *workers, struct buffer *error);
/* Uses these sockets in place of the options' addresses. Call it before listeners_bind(). Fails
 * if clients would then get in without the certificate that an address with mtls: requires. */
bool listeners_replace(struct listeners *listeners, const struct activation *activation,
                       struct buffer *error);
/* Accepts no more. The sockets stay bound, so new clients wait. */
void listeners_stop(struct listeners *listeners);
/* Fails if one of the addresses overlaps this one, which `flag` has named. */
bool listeners_leave_free(const struct listeners *listeners, const struct address *address,
                          const char *flag, struct buffer *error);
/* Removes the socket file too. */
void listeners_destroy(struct listeners *listeners);

/* Logs a warning if an address is beyond loopback and its clients need not authenticate. */
void listeners_warn_if_open(const struct listeners *listeners);
/* Logs where it listens, if that is loopback only because no -l was given. */
void listeners_note_if_local(const struct listeners *listeners);
/* Prints a line for each socket on standard output. */
void listeners_announce(const struct listeners *listeners);

struct stats_source listeners_stats_source(struct listeners *listeners);
