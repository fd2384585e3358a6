/* The types of the options that hold one value: how each is parsed and shown. */
#pragma once

#include "config/option.h"

extern const struct option_type option_switch;   /* sets a bool */
extern const struct option_type option_count;    /* adds 1 each time that it is given */
extern const struct option_type option_constant; /* stores the row's `most` */
extern const struct option_type option_number;   /* from the row's `least` to its `most` */
extern const struct option_type option_choice;   /* stores the index of one of the row's `words` */
extern const struct option_type option_delimiter;
extern const struct option_type option_octal, option_text, option_memory, option_item_size,
    option_factor, option_hash_power, option_key_format, option_policy;

/* memcached's options that set nothing here. */
extern const struct option_type option_always;      /* accepted: the daemon always behaves so */
extern const struct option_type option_tuning;      /* ignored with a warning */
extern const struct option_type option_unsupported; /* refused */
/* A factor that yields to any -f, before or after it. */
extern const struct option_type option_default_factor;
/* A number, or -1 for the most. */
extern const struct option_type option_backlog;
