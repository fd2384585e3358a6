/* Replies of the binary protocol. Other folders include protocol/reply.h. */
#pragma once

#include "base/buffer.h"
#include "protocol/request.h"

/* As reply_format(). */
char *reply_binary(char *out, const struct request *request, const struct result *result);

/* Appends one name and value in answer to COMMAND_STATS. The ordinary reply ends the list. */
void reply_binary_statistic(struct buffer *out, const struct request *request, const char *name,
                            const char *value);
