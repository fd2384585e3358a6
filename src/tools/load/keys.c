#include "tools/load/keys.h"

#include <errno.h>
#include <inttypes.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/hash.h"

static const char digits[] = "0123456789abcdefghijklmnopqrstuv";

size_t keys_from_trace(const struct trace_request *request, char *out)
{
    size_t length = request->key_length, at = 0;
    while (at < length && (unsigned char)request->key[at] > ' ' && request->key[at] != '\x7f')
        at++;
    if (at == length && length <= LOAD_KEY_MAX)
        memcpy(out, request->key, length);
    else
        length = (size_t)sprintf(out, "%016" PRIx64, hash_bytes(request->key, length, 0));
    size_t size = MIN_OF(request->key_size, LOAD_KEY_MAX);
    if (size <= length)
        return length;
    memset(out + length, '~', size - length);
    return size;
}

static const char *stored_key(const struct keys *keys, uint64_t number)
{
    size_t start;
    memcpy(&start, keys->starts.bytes + number * sizeof start, sizeof start);
    return keys->bytes.bytes + start;
}

/* An open-addressed set of the keys read so far: each slot is a key's number plus one. */
struct seen {
    uint64_t *slots;
    size_t size;
};

static uint64_t *seen_find(const struct seen *seen, const struct keys *keys, const char *key)
{
    size_t length = (unsigned char)key[0];
    for (size_t at = hash_bytes(key + 1, length, 0);; at++) {
        uint64_t *slot = &seen->slots[at & (seen->size - 1)];
        const char *other = *slot ? stored_key(keys, *slot - 1) : NULL;
        if (!other || (other[0] == key[0] && !memcmp(other + 1, key + 1, length)))
            return slot;
    }
}

static bool seen_grow(struct seen *seen, const struct keys *keys)
{
    free(seen->slots);
    seen->size = MAX_OF(2 * seen->size, 1024);
    seen->slots = calloc(seen->size, sizeof *seen->slots);
    for (uint64_t number = 0; seen->slots && number < keys->count; number++)
        *seen_find(seen, keys, stored_key(keys, number)) = number + 1;
    return seen->slots != NULL;
}

static bool add_key(struct keys *keys, struct seen *seen, const struct trace_request *request)
{
    if (2 * keys->count >= seen->size && !seen_grow(seen, keys))
        return false;
    char key[1 + LOAD_KEY_MAX];
    size_t length = keys_from_trace(request, key + 1);
    key[0] = (char)length;
    uint64_t *slot = seen_find(seen, keys, key);
    if (*slot)
        return true;
    *slot = ++keys->count;
    keys->longest = MAX_OF(keys->longest, length);
    buffer_append(&keys->starts, &keys->bytes.length, sizeof keys->bytes.length);
    buffer_append(&keys->bytes, key, 1 + length);
    return !keys->starts.failed && !keys->bytes.failed;
}

static bool read_keys(struct keys *keys, const char *path, struct fault *fault)
{
    struct fault cause = {0};
    int fd = trace_open_file(path, &cause);
    struct trace *trace = fd >= 0 ? trace_open(fd, &keys->settings->trace, &cause) : NULL;
    struct seen seen = {0};
    for (struct trace_request request; trace && trace_next(trace, &request);) {
        if (!add_key(keys, &seen, &request)) {
            fault_record(&cause, "out of memory");
            break;
        }
    }
    free(seen.slots);
    trace_close(trace);
    if (fd >= 0)
        close(fd);
    return !fault_is_set(&cause) || fault_set(fault, "%s: %s", trace_name(path), cause.text);
}

bool keys_open(struct keys *keys, const struct settings *settings, struct fault *fault)
{
    *keys = (struct keys){.settings = settings};
    if (settings->key_file)
        return read_keys(keys, settings->key_file, fault);
    keys->count = settings->keys;
    for (size_t at = 0; at < LOAD_KEY_MAX; at++)
        keys->pattern[at] = (char)('A' + at % 26);
    if (settings->key_prefix) {
        keys->prefix_length = strlen(settings->key_prefix);
        memcpy(keys->pattern, settings->key_prefix, keys->prefix_length);
    }
    keys->longest = settings->trace_path ? LOAD_KEY_MAX
                                         : MAX_OF((size_t)distribution_most(&settings->key_size),
                                                  keys->prefix_length + LOAD_KEY_ID_LENGTH);
    return true;
}

void keys_close(struct keys *keys)
{
    buffer_free(&keys->bytes);
    buffer_free(&keys->starts);
}

size_t keys_get(const struct keys *keys, uint64_t number, char *out)
{
    if (keys->starts.length) {
        const char *key = stored_key(keys, number);
        memcpy(out, key + 1, (unsigned char)key[0]);
        return (unsigned char)key[0];
    }
    size_t length = distribution_size_of(&keys->settings->key_size, number);
    length = MAX_OF(length, keys->prefix_length + LOAD_KEY_ID_LENGTH);
    memcpy(out, keys->pattern, length);
    /* The id comes last, as in real keys, so a server must compare all of a key. */
    for (size_t at = 1; at <= LOAD_KEY_ID_LENGTH; at++, number /= sizeof digits - 1)
        out[length - at] = digits[number % (sizeof digits - 1)];
    return length;
}

bool keys_write(const struct keys *keys, const char *path, struct fault *fault)
{
    FILE *out = strcmp(path, "-") ? fopen(path, "w") : stdout;
    bool written = out != NULL;
    for (uint64_t number = 0; written && number < keys->count; number++) {
        char line[LOAD_KEY_MAX + 1];
        size_t length = keys_get(keys, number, line);
        line[length++] = '\n';
        written = fwrite(line, 1, length, out) == length;
    }
    if (out && out != stdout && fclose(out) != 0)
        written = false;
    return written || fault_set(fault, "--write-keys %s: %s", path, strerror(errno));
}
