/* The meta commands. The parser is the text protocol's; the seeds and the words differ. */
#include "fuzz/value.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size) {
        fuzz_protocol(PROTOCOL_TEXT, data[0], data + 1, size - 1);
        fuzz_text_value(data[0], data + 1, size - 1, true);
    }
    return 0;
}
