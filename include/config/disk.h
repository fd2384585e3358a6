/* The disk tier's options that are more than a number. */
#pragma once

#include "config/option.h"

extern const struct option_type option_disk_path; /* adds a file to a struct cache_disk_config */
extern const struct option_type option_disk_budget;
