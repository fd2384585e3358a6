/* Replies of the meta commands. Other folders include protocol/reply.h. */
#pragma once

#include "protocol/request.h"

/* As reply_format(). */
char *reply_meta(char *out, const struct request *request, const struct result *result);
