/* Writes the user's text into a document so that it stays text. Bytes that are not UTF-8, and
 * characters that the format forbids, become U+FFFD. */
#pragma once

#include <stdio.h>

void escape_xml(FILE *out, const char *text);

/* With the quotes around it; NULL is null. */
void escape_json(FILE *out, const char *text);
