/* The commands that change how the daemon runs. */
#pragma once

#include "command/admin_call.h"

enum admin_next admin_daemon_memlimit(struct admin_call *call);      /* cache_memlimit MEGABYTES */
enum admin_next admin_daemon_automove(struct admin_call *call);      /* slabs automove MODE */
enum admin_next admin_daemon_refresh_certs(struct admin_call *call); /* refresh_certs */
enum admin_next admin_daemon_shutdown(struct admin_call *call);      /* shutdown [graceful] */
enum admin_next admin_daemon_debugtime(struct admin_call *call);     /* debugtime SECONDS */
