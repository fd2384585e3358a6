/* The text protocol, with the meta commands. Private to src/protocol. */
#pragma once

#include "protocol/parser.h"

/* As parser_next(). The caller has set `request->start`. */
bool text_parse(struct parser *parser, struct input *input, struct request *request);
