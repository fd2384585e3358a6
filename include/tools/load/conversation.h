/* The requests and replies of one connection, as bytes in two buffers. No sockets. */
#pragma once

#include "tools/load/codec.h"
#include "tools/load/tally.h"

/* What the conversations of one thread have in common. */
struct manner {
    const struct codec *codec;
    bool look_aside;
    bool sizes_known; /* each key always has the same value size */
    size_t longest_key;
    struct tally *tally;
    struct fault *fault;
};

struct conversation {
    struct buffer output;
    struct buffer input;
    size_t commands; /* that await their answers */

    struct pending *ring; /* a place for each key of those, oldest first */
    char *keys;           /* in look-aside mode, the text of each place's key */
    size_t capacity, head, count;
    bool settled; /* each key of the oldest command has its value; only the list's end is to come */
};

/* `capacity` is the most keys that will be under way. False if memory runs out. */
bool conversation_open(struct conversation *conversation, const struct manner *manner,
                       size_t capacity);
void conversation_close(struct conversation *conversation);

/* Adds a command, or one key of a get, to the output. Its latency counts from `start`. */
bool conversation_ask(struct conversation *conversation, const struct manner *manner,
                      const struct request *request, unsigned place, int64_t start);

/* Takes the whole replies out of the input, checks and counts them, and asks for the fills. False
 * if the conversation cannot go on. */
bool conversation_listen(struct conversation *conversation, const struct manner *manner,
                         int64_t now);
