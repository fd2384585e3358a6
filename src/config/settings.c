#include "config/settings.h"

struct settings settings_default(void)
{
    return (struct settings){
        .cache = cache_config_default(NULL),
        .tls = {.min_version = 2},
        .max_connections = 1024,
    };
}
