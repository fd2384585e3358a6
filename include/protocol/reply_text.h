/* Replies of the text protocol. Other folders include protocol/reply.h. */
#pragma once

#include "protocol/request.h"

/* As reply_format(). */
char *reply_text(char *out, const struct request *request, const struct result *result);

/* The line for a status that is an error, which the meta commands use too. */
char *reply_error_line(char *out, enum status status);
