/* The commands that read an item. */
#pragma once

#include "command/execution.h"

/* get, gets, gat, gats, touch, mg and their binary forms, for one key. */
void retrieval_get(struct execution *execution, const struct operation *op);
/* me. */
void retrieval_inspect(struct execution *execution, const struct operation *op);
