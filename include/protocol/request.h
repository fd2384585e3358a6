/* What a client asks for, in any of the three protocols, and what came of it. */
#pragma once

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

/* The version that we report. Clients parse its three numbers and turn features on by them, so it
 * is a version of memcached and not our own. */
#define PROTOCOL_LEVEL "1.6.42"

enum {
    REQUEST_KEY_MAX = 250,
    REQUEST_OPAQUE_MAX = 31,
    REQUEST_RETURNS_MAX = 8,
};

enum dialect {
    DIALECT_TEXT,
    DIALECT_META,
    DIALECT_BINARY,
};

/* The comment beside a command lists the fields of struct request that the parser sets for it. A
 * request is not zeroed, so the other fields hold whatever was there before. */
enum command {
    /* These have a key. */
    COMMAND_GET,        /* also touch, and one key of a list */
    COMMAND_STORE,      /* mode, value, flags, exptime */
    COMMAND_DELETE,     /* with OPTION_KEEP_EMPTY: flags, exptime */
    COMMAND_ARITHMETIC, /* delta */
    COMMAND_INSPECT,

    COMMAND_ANSWER, /* status: there is nothing to do but to reply with it */
    COMMAND_NOOP,
    COMMAND_VERSION,
    COMMAND_FLUSH,     /* exptime */
    COMMAND_VERBOSITY, /* flags: the level */

    /* These may change how the following bytes are read, so execute one before parsing more. */
    COMMAND_OTHER,        /* a text line that is no command of this module */
    COMMAND_STATS,        /* value: the group */
    COMMAND_MECHANISMS,   /* of SASL */
    COMMAND_AUTHENTICATE, /* key: the user, empty if malformed; value: the password */
    COMMAND_CLOSE,        /* status: the last reply */
};

enum store_mode {
    STORE_SET,
    STORE_ADD,
    STORE_REPLACE,
    STORE_APPEND,
    STORE_PREPEND,
};

/* In brackets, the fields that an option sets. */
enum request_option {
    OPTION_QUIET = 1 << 0, /* each dialect has its own rule for the replies that this omits */
    OPTION_WITH_VALUE = 1 << 1,
    OPTION_WITH_CAS = 1 << 2,
    OPTION_WITH_KEY = 1 << 3,
    OPTION_WITH_SIZE = 1 << 4,
    OPTION_WITH_USAGE = 1 << 5,  /* whether and when the item was last fetched */
    OPTION_LIST_LATER = 1 << 6,  /* a key of a text retrieval that is not its first */
    OPTION_LIST_OPEN = 1 << 7,   /* a key of a text retrieval that is not its last */
    OPTION_TOUCH = 1 << 8,       /* [exptime] */
    OPTION_COMPARE = 1 << 9,     /* [cas] a get omits the value if the number matches */
    OPTION_VIVIFY = 1 << 10,     /* [vivify_exptime, initial] create the item on a miss */
    OPTION_RECACHE = 1 << 11,    /* [recache_exptime] win an item that expires before then */
    OPTION_INVALIDATE = 1 << 12, /* mark the item stale */
    OPTION_DECREMENT = 1 << 13,
    OPTION_NO_BUMP = 1 << 14,
    OPTION_BASE64 = 1 << 15,
    OPTION_KEEP_EMPTY = 1 << 16,      /* delete the value and keep the item */
    OPTION_DROP_ON_FAILURE = 1 << 17, /* if the store fails, delete the old value */
    OPTION_GIVEN_UP = 1 << 18,        /* the value was skipped to save memory */
    OPTION_NEW_CAS = 1 << 23,         /* [new_cas] for the item, if the request changes it */
    OPTION_VALUE_APART = 1 << 30,     /* the parser's owner has the value's bytes */

    /* memcached applies meta flags from left to right. These record where the order matters. */
    OPTION_RECACHE_AFTER_TOUCH = 1 << 19,
    OPTION_TTL_BEFORE_TOUCH = 1 << 20,

    /* A request whose value is skipped comes in two parts; see protocol/refusal.h. */
    OPTION_REPLY_LATER = 1 << 21,
    OPTION_OWED = 1 << 22, /* [owed] */
};

enum status {
    STATUS_OK,
    STATUS_NOT_FOUND,
    STATUS_EXISTS,
    STATUS_NOT_STORED,

    STATUS_UNKNOWN_COMMAND, /* from here on, errors */
    STATUS_NOT_NUMBER,
    STATUS_TOO_LARGE,
    STATUS_NO_MEMORY,
    STATUS_BAD_FORMAT,
    STATUS_BAD_DATA,
    STATUS_BAD_EXPTIME,
    STATUS_BAD_DELTA,
    STATUS_BAD_FLAG,
    STATUS_BAD_TOKEN,
    STATUS_BAD_MODE,
    STATUS_BAD_BASE64,
    STATUS_DUPLICATE_FLAG,
    STATUS_TOO_MANY_FLAGS,
    STATUS_OPAQUE_TOO_LONG,
    STATUS_LINE_TOO_LONG,
    STATUS_REQUEST_GIVEN_UP,
    STATUS_FLUSH_DISABLED,
    STATUS_UNAUTHENTICATED,
    STATUS_AUTHENTICATION_FAILED,
    STATUS_COUNT
};

/* The error that is due once a refused value has passed. Its request has left the input by then, so
 * this keeps what a binary reply repeats of it. */
struct owed_error {
    uint8_t status; /* STATUS_OK: none */
    uint8_t opcode;
    bool closes; /* the connection, after the reply */
    uint32_t opaque;
};

/* Points into the input. An exptime is as the client sent it: 0 for never, negative for the past,
 * seconds from now up to 30 days, and a Unix time above that. */
struct request {
    const char *start; /* its first byte */
    const char *key;
    uint32_t options;
    uint8_t command;
    uint8_t dialect;
    uint8_t key_length;
    uint8_t status;
    int64_t exptime;

    const char *value; /* NULL if it was skipped: too large, or OPTION_GIVEN_UP */
    uint32_t value_length;
    uint32_t flags;
    uint64_t cas;
    uint8_t mode;

    uint8_t opaque_length; /* meta: what the reply repeats, and its flags in their order */
    uint8_t return_count;
    char returns[REQUEST_RETURNS_MAX];
    const char *opaque;

    uint64_t new_cas;
    uint64_t delta;
    uint64_t initial;
    int64_t vivify_exptime;
    int64_t recache_exptime;
    int64_t shown_exptime; /* meta: what the flag t reports of a created item */
    struct owed_error owed;
    char decoded_key[REQUEST_KEY_MAX / 4 * 3]; /* `key` points here with OPTION_BASE64 */
};

/* Beyond the status and the CAS number, only what the request asks for has to be set. */
struct result {
    enum status status;
    uint32_t length;
    uint32_t flags;
    uint64_t cas;
    uint64_t number; /* after arithmetic */
    int64_t ttl;     /* seconds left, or -1 for no limit */
    uint32_t idle_seconds;
    uint32_t size;
    uint8_t class_id;
    bool fetched;
    bool stale;
    bool token_sent;
    bool won;
    bool base64; /* the item was stored under a key in base64 */
};

static inline bool request_has_key(const struct request *request)
{
    return request->command <= COMMAND_INSPECT;
}

static inline bool request_is_barrier(const struct request *request)
{
    return request->command >= COMMAND_OTHER;
}
