/* A file in TMPDIR that has no name, and so goes when it is closed. */
#pragma once

#include "tools/workload/fault.h"

/* Returns its descriptor, or -1. */
int scratch_open(struct fault *fault);
