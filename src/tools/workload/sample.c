#include "tools/workload/sample.h"

#include <string.h>

size_t sample_split(struct sample *sample, size_t at, char delimiter)
{
    struct span line = sample->lines[at].text;
    /* The mark before a header such as "# time key" is not a column. */
    if (delimiter == ' ' && line.length > 2 && !memcmp(line.bytes, "# ", 2))
        line = (struct span){line.bytes + 2, line.length - 2};
    if (fields_split(line, delimiter, &sample->fields))
        sample->fields.count = sample->fields.used = 0;
    return sample->fields.used;
}

bool sample_is_comment(struct span line)
{
    line = text_trim(line);
    if (line.length >= 3 && !memcmp(line.bytes, "```", 3))
        return true;
    return line.length && line.bytes[0] == '#' &&
           (line.length == 1 || line.bytes[1] == ' ' || line.bytes[1] == '\t');
}
