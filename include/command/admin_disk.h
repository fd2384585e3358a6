#pragma once

#include "command/admin_call.h"

/* The command `extstore`, which changes a setting of the disk tier. */
enum admin_next admin_disk_tune(struct admin_call *call);
