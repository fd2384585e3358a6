/* Every option is declared once, here. Parsing, --help and `stats settings` all read these rows. */
#pragma once

#include "config/option.h"

extern const struct option_row option_flags[];
extern const struct option_row option_extended[]; /* what -o takes */

/* The type of -o itself: a list of entries of option_extended. */
extern const struct option_type option_list;
