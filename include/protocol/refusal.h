/* The value of a request that is refused. Private to src/protocol.
 *
 * A value is never read as commands: whatever is wrong with a store, its value is skipped if its
 * length can be read. The error is sent only once the value has passed, because some clients fail
 * on a reply to a request that they are still writing. The parser therefore makes two requests of
 * it: the first, with OPTION_REPLY_LATER, does what is to be done, and the second is the reply. */
#pragma once

#include "protocol/line.h"

/* Skips `length` bytes from `input->at` on, and then answers the request with `status`. Returns
 * true. */
bool refusal_skip(struct parser *parser, struct request *request, uint64_t length,
                  enum status status);

/* Skips the last `length` bytes of a request whose value is too large, or has been given up. A
 * store is executed all the same, since it has to be counted and may drop an old value. Returns
 * true. */
bool refusal_of_value(struct parser *parser, struct request *request, uint64_t length,
                      bool too_large);

/* Refuses a store's line, and skips its value if the line tells the length. Above LINE_VALUE_MAX
 * the error does not wait for the value. `request` has the dialect, and OPTION_COMPARE for cas.
 * Returns true. */
bool refusal_of_store(struct parser *parser, const struct line *line, struct request *request,
                      enum status status);

/* For a classic store whose value did not end where its fifth word said. With the key "user 42",
 * that word is the expiry time. If the line ends in a greater length, this skips the rest of that.
 * Returns true. */
bool refusal_of_bad_data(struct parser *parser, const struct line *line, struct request *request);

/* Consumes the last bytes that are to be skipped, which must all be in the input, and makes the
 * request that sends the error. Returns true. */
bool refusal_finish(struct parser *parser, struct input *input, struct request *request);
