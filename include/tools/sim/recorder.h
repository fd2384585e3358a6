/* Takes a trace from a running server, with `watch`. */
#pragma once

#include "tools/sim/settings.h"

/* Records for settings->duration, or until SIGINT, and logs how much was recorded and lost. Returns
 * the file's descriptor, or -1. Sets settings->trace.format to that of the server. */
int recorder_record(struct settings *settings, struct fault *fault);
