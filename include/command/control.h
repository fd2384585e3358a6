/* The commands without a key. Those that the parser does not know are passed on to admin.h. */
#pragma once

#include "command/execution.h"

void control_execute(struct execution *execution, const struct request *request);
/* Appends the next part of the long reply that the job's client is receiving. */
void control_continue_stream(struct execution *execution);
/* Logs any request, for -vv. */
void control_log_request(const struct execution *execution, const struct request *request);
