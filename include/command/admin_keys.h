/* The statistics that show keys: `stats hotkeys` and `stats detail`. -X forbids them. */
#pragma once

#include "command/admin_call.h"
#include "observe/report.h"

enum admin_next admin_keys_hot(struct admin_call *call);
enum admin_next admin_keys_detail(struct admin_call *call);

/* The binary forms. Returns false if the group is none of these, or is forbidden. */
bool admin_keys_binary(const struct admin *admin, struct word group, struct report *report);
