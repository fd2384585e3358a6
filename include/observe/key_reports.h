/* Hot keys and the counts by prefix, as clients and /keys.json show them. */
#pragma once

#include "observe/hot_keys.h"
#include "observe/prefixes.h"
#include "observe/report.h"

/* `stats hotkeys`. Returns false, and may have reported a part, if memory runs out. */
bool key_reports_hot(struct hot_keys *hot, struct report *report);

/* The lines of `stats detail dump`, with their END. */
void key_reports_prefixes(struct prefixes *prefixes, struct buffer *lines);

/* Both, as one JSON object. */
void key_reports_json(struct hot_keys *hot, struct prefixes *prefixes, struct buffer *json);
