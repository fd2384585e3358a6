#include "command/admin_call.h"

#include <strings.h>

enum admin_next admin_answer(struct admin_call *call, const char *line)
{
    buffer_printf(call->reply, "%s\r\n", line);
    return ADMIN_DONE;
}

bool admin_word_is(struct word word, const char *text)
{
    return word.length == strlen(text) && !strncasecmp(word.bytes, text, word.length);
}

bool admin_word_to_number(struct word word, uint64_t *value)
{
    return number_parse(word.bytes, word.length, value);
}
