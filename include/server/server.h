/* The parts of one running daemon. main() makes them; they outlive the workers. */
#pragma once

#include "server/settings.h"

struct server {
    const struct settings *settings;
    struct clock *clock;
    struct cache *cache;
    struct credentials *credentials; /* NULL: no authentication */
    struct tls *tls;                 /* NULL: no TLS */
    struct watch *watch;
    struct workers *workers;
    struct admin *admin;
};
