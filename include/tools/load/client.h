/* The protocol state of one connection. It writes requests into one buffer, and matches the replies
 * in another with them. It knows nothing of sockets. */
#pragma once

#include "tools/load/codec.h"
#include "tools/load/tally.h"

/* What the clients of one thread have in common. */
struct client_config {
    const struct codec *codec;
    bool look_aside;
    bool sizes_known; /* each key always has the same value size */
    size_t longest_key;
    struct tally *tally;
    struct fault *fault;
};

struct client {
    struct buffer output;
    struct buffer input;
    size_t commands; /* how many await their replies */

    struct pending *ring; /* a slot for each key of those commands, oldest first */
    char *keys;           /* in look-aside mode, the text of each slot's key */
    size_t capacity, head, count;
    /* The last key of the oldest command has had its value, so only the end of the list is due. */
    bool awaits_end;
};

/* `capacity` is the most keys that will be under way. False if memory runs out. */
bool client_open(struct client *client, const struct client_config *config, size_t capacity);
void client_close(struct client *client);

/* Adds a command, or one key of a get, to the output. Its latency counts from `start`. */
bool client_add_request(struct client *client, const struct client_config *config,
                        const struct request *request, unsigned position, int64_t start);

/* Takes the complete replies out of the input, and checks and counts them. In look-aside mode it
 * adds a set (a *fill*) to the output for each miss. False if the connection cannot go on. */
bool client_read_replies(struct client *client, const struct client_config *config, int64_t now);
