#include "command/client.h"

#include <stdlib.h>

#include "cache/disk.h"
#include "command/admin_call.h"

void client_set_protocol(struct client *client, enum protocol_choice protocol)
{
    static const uint8_t states[] = {
        [PROTOCOL_AUTO] = PARSER_DETECT,
        [PROTOCOL_TEXT] = PARSER_TEXT,
        [PROTOCOL_BINARY] = PARSER_BINARY,
    };
    client->parser.state = states[protocol];
}

struct client *client_create(const struct settings *settings, bool must_authenticate, int id)
{
    struct client *client = calloc(1, sizeof *client);
    if (client) {
        client_set_protocol(client, settings->protocol);
        client->parser.max_value = settings->cache.max_value;
        client->parser.locked = must_authenticate;
        client->id = id;
    }
    return client;
}

void client_destroy(struct client *client)
{
    if (client && client->stream)
        client->stream->destroy(client->stream);
    if (client && client->loads)
        cache_loads_destroy(client->loads);
    free(client);
}

void client_refuse_unfinished(struct client *client)
{
    client->parser.give_up = true;
    client->parser.still_sending = false;
}

void client_refuse_upload(struct client *client)
{
    client->parser.give_up = true;
    client->parser.still_sending = true;
}

bool client_is_waiting(const struct client *client)
{
    return !cache_loads_are_done(client->loads);
}

bool client_has_loaded_values(const struct client *client)
{
    return client->loads && cache_loads_next_size(client->loads, 0);
}

bool client_awaits_authentication(const struct client *client)
{
    return client->parser.locked;
}
