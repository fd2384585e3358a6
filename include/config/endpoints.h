/* The types of the options that say where to listen. */
#pragma once

#include "config/option.h"

extern const struct option_type option_port, option_udp_port, option_listen, option_metrics;
