/* The meta commands. Private to src/protocol. */
#pragma once

#include "protocol/line.h"

/* As parser_next(). The caller has consumed the line, and set the request's start and command. */
bool meta_parse(struct parser *parser, struct input *input, const struct line *line,
                struct request *request);
