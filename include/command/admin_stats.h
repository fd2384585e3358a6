/* The command `stats`. */
#pragma once

#include "command/admin_call.h"
#include "observe/report.h"

enum admin_next admin_stats_text(struct admin_call *call); /* stats [GROUP] */

/* The binary protocol's form. The group is empty for the general statistics, and "reset" resets
 * them. Returns false if there is no such group. */
bool admin_stats_binary(const struct admin *admin, struct cache_session *session, struct word group,
                        struct report *report);
