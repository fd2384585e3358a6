/* What the protocol has to remember about one connection between two runs of the executor. It is
 * small, because an idle connection holds little else. */
#pragma once

#include "config/settings.h"
#include "protocol/parser.h"

struct client {
    struct parser parser;
    struct admin_stream *stream; /* a long reply that is under way, or NULL */
    struct cache_loads *loads;   /* what it has asked of the disk tier, or NULL */
    int id;                      /* names the connection in logs */
};

/* Returns NULL if memory runs out. */
struct client *client_create(const struct settings *settings, bool must_authenticate, int id);
void client_destroy(struct client *client);
/* Overrides that of the settings, before the first request. */
void client_set_protocol(struct client *client, enum protocol_choice protocol);

/* Refuses the request that the client has only partly sent, so that its memory can be freed. The
 * caller then runs one more job with the input that it holds. That job consumes the input and
 * replies with an error, and later jobs skip the rest of the request as it arrives. */
void client_refuse_unfinished(struct client *client);
/* The same for a store whose client has not stalled. It gets its error after the value. */
void client_refuse_upload(struct client *client);

/* After JOB_WAIT. If true, one of the descriptors of the executor's port will become readable. */
bool client_is_waiting(const struct client *client);
/* Whether values have been read from the disk for requests that it has yet to run. */
bool client_has_loaded_values(const struct client *client);

bool client_awaits_authentication(const struct client *client);
