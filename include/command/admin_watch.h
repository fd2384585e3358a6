/* The command `watch`, whose reply is a stream without an end. */
#pragma once

#include "command/admin_call.h"

enum admin_next admin_watch_start(struct admin_call *call);
