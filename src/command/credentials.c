#include "command/credentials.h"

#include <errno.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <stdio.h>
#include <stdlib.h>

#include "protocol/parser.h"

enum {
    FILE_BYTES_MAX = 1 << 20,
    PASSWORD_MAX = 1024,
};

_Static_assert(2 * (REQUEST_KEY_MAX + 1) + PASSWORD_MAX <= PARSER_CREDENTIALS_MAX,
               "a client can send whatever the file may hold");

/* Only digests are kept. They all have the same length, so the time that a comparison takes does
 * not reveal the length of a name or a password. */
struct entry {
    unsigned char user[SHA256_DIGEST_LENGTH];
    unsigned char password[SHA256_DIGEST_LENGTH];
};

struct credentials {
    struct buffer entries;
};

struct span {
    const char *begin, *end;
};

static size_t span_length(struct span span)
{
    return (size_t)(span.end - span.begin);
}

static struct span trim(const char *begin, const char *end)
{
    while (begin < end && (*begin == ' ' || *begin == '\t'))
        begin++;
    while (begin < end && (end[-1] == ' ' || end[-1] == '\t'))
        end--;
    return (struct span){begin, end};
}

static bool make_entry(struct entry *entry, struct span user, struct span password)
{
    return EVP_Digest(user.begin, span_length(user), entry->user, NULL, EVP_sha256(), NULL) &&
           EVP_Digest(password.begin, span_length(password), entry->password, NULL, EVP_sha256(),
                      NULL);
}

/* A password in a legacy encoding would silently match nothing that a client sends. */
static bool is_utf8_text(struct span span)
{
    while (span.begin < span.end) {
        unsigned long code;
        int length = UTF8_getc((const unsigned char *)span.begin, (int)span_length(span), &code);
        if (length <= 0 || !code)
            return false;
        span.begin += length;
    }
    return true;
}

/* Returns what is wrong with the line, or NULL. It never quotes the line, which is a secret. */
static const char *add_line(struct credentials *credentials, struct span line)
{
    if (line.begin == line.end || *line.begin == '#')
        return NULL;
    if (!is_utf8_text(line))
        return "this is not UTF-8 text; save the file as UTF-8";
    const char *colon = memchr(line.begin, ':', span_length(line));
    if (!colon)
        return "no colon; write user:password";
    struct span user = trim(line.begin, colon), password = trim(colon + 1, line.end);
    if (!span_length(user) || !span_length(password))
        return "the user or the password is empty; write user:password";
    if (span_length(user) > REQUEST_KEY_MAX || span_length(password) > PASSWORD_MAX)
        return "too long; a user may have 250 bytes and a password 1024";
    if (memchr(user.begin, ' ', span_length(user)))
        return "the user's name has a space, which text clients cannot send; remove it";
    struct entry entry;
    if (!make_entry(&entry, user, password))
        return "OpenSSL cannot compute SHA-256";
    buffer_append(&credentials->entries, &entry, sizeof entry);
    return credentials->entries.failed ? "out of memory" : NULL;
}

/* Lines end in LF, CRLF or CR, and may follow a byte-order mark. */
static bool add_lines(struct credentials *credentials, struct span text, const char *path,
                      struct buffer *error)
{
    const char *at = text.begin;
    if (span_length(text) >= 3 && memcmp(at, "\xef\xbb\xbf", 3) == 0)
        at += 3;
    for (unsigned number = 1; at < text.end; number++) {
        const char *stop = at;
        while (stop < text.end && *stop != '\n' && *stop != '\r')
            stop++;
        const char *fault = add_line(credentials, trim(at, stop));
        if (fault) {
            buffer_printf(error, "%s:%u: %s", path, number, fault);
            return false;
        }
        at = stop + (stop < text.end);
        at += at < text.end && *stop == '\r' && *at == '\n';
    }
    if (!credentials->entries.length)
        buffer_printf(error, "%s: no users; write one user:password a line", path);
    return credentials->entries.length;
}

/* Reads up to one byte more than a file may have. Returns an error number. */
static int read_file(const char *path, char *bytes, size_t *length)
{
    FILE *file = fopen(path, "re");
    if (!file)
        return errno;
    setvbuf(file, NULL, _IONBF, 0); /* leaves no second copy of the passwords */
    *length = fread(bytes, 1, FILE_BYTES_MAX + 1, file);
    int cause = ferror(file) ? errno : *length > FILE_BYTES_MAX ? EFBIG : 0;
    fclose(file);
    return cause;
}

struct credentials *credentials_load(const char *path, struct buffer *error)
{
    struct credentials *credentials = calloc(1, sizeof *credentials);
    char *bytes = malloc(FILE_BYTES_MAX + 1);
    size_t length = 0;
    int cause = credentials && bytes ? read_file(path, bytes, &length) : ENOMEM;
    if (cause)
        buffer_printf(error, "%s: %s", path, strerror(cause));
    if (cause || !add_lines(credentials, (struct span){bytes, bytes + length}, path, error)) {
        credentials_destroy(credentials);
        credentials = NULL;
    }
    OPENSSL_cleanse(bytes, length);
    free(bytes);
    return credentials;
}

void credentials_destroy(struct credentials *credentials)
{
    if (credentials)
        buffer_free(&credentials->entries);
    free(credentials);
}

bool credentials_match(const struct credentials *credentials, const char *user, size_t user_length,
                       const char *password, size_t password_length)
{
    struct entry given;
    if (!make_entry(&given, (struct span){user, user + user_length},
                    (struct span){password, password + password_length}))
        return false;
    bool found = false;
    for (size_t at = 0; at < credentials->entries.length; at += sizeof given)
        found |= CRYPTO_memcmp(credentials->entries.bytes + at, &given, sizeof given) == 0;
    return found;
}
