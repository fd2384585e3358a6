/* The text protocol, with detection, authentication and the admin commands. */
#include "fuzz/value.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    if (size > 1 && data[1] != 0x80) {
        fuzz_protocol(PROTOCOL_AUTO, data[0], data + 1, size - 1);
        fuzz_text_value(data[0], data + 1, size - 1, false);
    }
    return 0;
}
