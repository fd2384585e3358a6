/* The commands that walk over every item. Their replies are streams. */
#pragma once

#include "command/admin_call.h"

enum admin_next admin_dump_sizes(struct admin_call *call);    /* stats sizes */
enum admin_next admin_dump_keys(struct admin_call *call);     /* stats cachedump CLASS LIMIT */
enum admin_next admin_dump_metadata(struct admin_call *call); /* lru_crawler metadump CLASSES */
enum admin_next admin_dump_gets(struct admin_call *call);     /* lru_crawler mgdump */
enum admin_next admin_dump_crawl(struct admin_call *call);    /* lru_crawler crawl */
