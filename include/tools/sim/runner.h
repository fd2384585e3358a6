/* Plays the requests to many models, on several threads and in as few readings as memory allows.
 * The results do not depend on how the work is divided. */
#pragma once

#include "tools/sim/model.h"

struct runner {
    const struct settings *settings;
    int fd;           /* of the trace; -1 for a synthetic stream */
    bool read_before; /* so notes on the trace's format are not logged again */
};

/* Copies a pipe to a temporary file that has no name, so that it can be read again. */
bool runner_keep_input(struct runner *runner, struct fault *fault);

bool runner_play(struct runner *runner, const struct model_type *type, struct run *runs,
                 size_t count, struct fault *fault);
