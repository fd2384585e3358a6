#include "command/credentials.h"

#include <errno.h>
#include <limits.h>
#include <openssl/asn1.h>
#include <openssl/crypto.h>
#include <openssl/evp.h>
#include <openssl/sha.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/path.h"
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
    struct buffer path; /* absolute, because -d changes the directory */
    pthread_mutex_t lock;
    struct buffer entries; /* guarded by the lock */
};

static const char utf8_mark[] = {'\xef', '\xbb', '\xbf'};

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

static const char *add_entry(struct buffer *entries, struct span user, struct span password)
{
    struct entry entry;
    if (!make_entry(&entry, user, password))
        return "OpenSSL cannot compute SHA-256";
    buffer_append(entries, &entry, sizeof entry);
    return entries->failed ? "out of memory" : NULL;
}

/* Files for Cyrus SASL name a user as NAME@HOST, with this machine's name, though clients send
 * NAME. Returns NAME, or nothing for any other user. */
static struct span without_our_host(struct span user)
{
    char realm[HOST_NAME_MAX + 2] = "@";
    size_t length = gethostname(realm + 1, sizeof realm - 1) ? SIZE_MAX : strlen(realm);
    bool is_ours = length < span_length(user) && !memcmp(user.end - length, realm, length);
    return (struct span){user.begin, is_ours ? user.end - length : user.begin};
}

/* Returns what is wrong with the line, or NULL. It never quotes the line, which is a secret. */
static const char *add_line(struct buffer *entries, struct span line)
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
    const char *fault = add_entry(entries, user, password);
    struct span name = without_our_host(user);
    return fault || !span_length(name) ? fault : add_entry(entries, name, password);
}

/* Whether a mark that ends at `at` stands between two lines: what is before it on the line is a
 * comment or a whole entry, and what follows starts another. */
static bool parts_lines(struct span before, const char *at, const char *end)
{
    before = trim(before.begin, before.end);
    const char *colon = memchr(before.begin, ':', span_length(before));
    if (!span_length(before) || (*before.begin != '#' && (!colon || colon + 1 == before.end)))
        return false;
    for (const char *next = at; next < end && *next != '\n' && *next != '\r'; next++) {
        if (*next == ':' || (*next == '#' && next == at))
            return true;
    }
    return false;
}

/* Files that were joined have byte-order marks in their middle. These are dropped, in place, or
 * become the line end that the file before them lacked. Returns the new length. */
static size_t drop_marks(char *bytes, size_t length)
{
    const char *end = bytes + length;
    char *line = bytes, *out = bytes;
    for (const char *at = bytes; at < end;) {
        if (end - at < (ptrdiff_t)sizeof utf8_mark ||
            memcmp(at, utf8_mark, sizeof utf8_mark) != 0) {
            *out++ = *at++;
        } else {
            at += sizeof utf8_mark;
            if (!parts_lines((struct span){line, out}, at, end))
                continue;
            *out++ = '\n';
        }
        if (out[-1] == '\n' || out[-1] == '\r')
            line = out;
    }
    return (size_t)(out - bytes);
}

/* Lines end in LF, CRLF or CR. */
static bool add_lines(struct buffer *entries, struct span text, const char *path,
                      struct buffer *error)
{
    const char *at = text.begin;
    for (unsigned number = 1; at < text.end; number++) {
        const char *stop = at;
        while (stop < text.end && *stop != '\n' && *stop != '\r')
            stop++;
        const char *fault = add_line(entries, trim(at, stop));
        if (fault) {
            buffer_printf(error, "%s:%u: %s", path, number, fault);
            return false;
        }
        at = stop + (stop < text.end);
        at += at < text.end && *stop == '\r' && *at == '\n';
    }
    if (!entries->length)
        buffer_printf(error, "%s: no users; write one user:password a line", path);
    return entries->length;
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

/* On failure the users stay as they were. */
static bool read_users(struct credentials *credentials, const char *path, struct buffer *error)
{
    struct buffer entries = {0};
    char *bytes = malloc(FILE_BYTES_MAX + 1);
    size_t length = 0;
    int cause = bytes ? read_file(path, bytes, &length) : ENOMEM;
    bool valid = cause
                     ? FAIL(error, "%s: %s", path, strerror(cause))
                     : add_lines(&entries, (struct span){bytes, bytes + drop_marks(bytes, length)},
                                 path, error);
    OPENSSL_cleanse(bytes, length);
    free(bytes);
    if (valid) {
        pthread_mutex_lock(&credentials->lock);
        struct buffer old = credentials->entries;
        credentials->entries = entries;
        pthread_mutex_unlock(&credentials->lock);
        entries = old;
    }
    buffer_free(&entries);
    return valid;
}

struct credentials *credentials_load(const char *path, struct buffer *error)
{
    struct credentials *credentials = malloc(sizeof *credentials);
    if (credentials)
        *credentials = (struct credentials){.lock = PTHREAD_MUTEX_INITIALIZER};
    if (!credentials || !path_make_absolute(&credentials->path, path))
        buffer_printf(error, "%s: out of memory", path);
    else if (read_users(credentials, path, error))
        return credentials;
    credentials_destroy(credentials);
    return NULL;
}

bool credentials_reload(struct credentials *credentials, struct buffer *error)
{
    /* Opening a pipe that no one writes to any more would block for ever. */
    const char *path = credentials->path.bytes;
    struct stat status;
    if (!stat(path, &status) && !S_ISREG(status.st_mode))
        return FAIL(error, "%s: only a plain file can be read again", path);
    return read_users(credentials, path, error);
}

void credentials_destroy(struct credentials *credentials)
{
    if (!credentials)
        return;
    buffer_free(&credentials->path);
    buffer_free(&credentials->entries);
    pthread_mutex_destroy(&credentials->lock);
    free(credentials);
}

bool credentials_match(struct credentials *credentials, const char *user, size_t user_length,
                       const char *password, size_t password_length)
{
    struct entry given;
    if (!make_entry(&given, (struct span){user, user + user_length},
                    (struct span){password, password + password_length}))
        return false;
    bool found = false;
    pthread_mutex_lock(&credentials->lock);
    for (size_t at = 0; at < credentials->entries.length; at += sizeof given)
        found |= CRYPTO_memcmp(credentials->entries.bytes + at, &given, sizeof given) == 0;
    pthread_mutex_unlock(&credentials->lock);
    return found;
}
