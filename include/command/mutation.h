/* The commands that change an item: the stores, delete, incr and decr, in every protocol. */
#pragma once

#include "command/execution.h"

void mutation_store(struct execution *execution, const struct operation *op);
void mutation_delete(struct execution *execution, const struct operation *op);
void mutation_arithmetic(struct execution *execution, const struct operation *op);
