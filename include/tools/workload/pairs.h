/* Lines of name=value pairs, as `watch` and `lru_crawler metadump` write them. */
#pragma once

#include "tools/workload/text.h"

enum {
    PAIRS_KEY_MAX = 250
};

bool pairs_starts(struct span line, const char *start);

/* The value of the pair with this name. Its `bytes` is NULL if the line has none. */
struct span pairs_find(struct span line, const char *name);
bool pairs_equal(struct span value, const char *text);
bool pairs_number(struct span line, const char *name, int64_t *number);

/* Undoes the %XX of the pair `key`. Returns the length; 0 if it is missing, broken or too long. */
size_t pairs_key(struct span line, char key[PAIRS_KEY_MAX]);

/* What surrounds a server's output in a saved telnet or nc session: the command, OK, END, and
 * telnet's own lines. */
bool pairs_is_chatter(struct span line);
