#include "command/admin_watch.h"

#include <stdlib.h>

#include "observe/watch.h"

struct watch_stream {
    struct admin_stream stream;
    struct watcher *watcher;
};

static enum admin_next advance(struct admin_stream *stream, struct cache_session *session,
                               struct buffer *reply)
{
    (void)session;
    return watcher_read(((struct watch_stream *)stream)->watcher, reply) ? ADMIN_MORE : ADMIN_WAIT;
}

static void destroy(struct admin_stream *stream)
{
    watcher_destroy(((struct watch_stream *)stream)->watcher);
    free(stream);
}

static bool add_kind(struct word word, unsigned *kinds)
{
    static const struct {
        const char *name;
        unsigned kind;
    } names[] = {
        {"fetchers", WATCH_FETCHES},
        {"mutations", WATCH_MUTATIONS},
        {"evictions", WATCH_EVICTIONS},
        {"deletions", WATCH_DELETIONS},
        {"connevents", WATCH_CONNECTIONS},
        /* The events of parts of memcached that do not exist here. A tool may ask for all kinds. */
        {"proxyreqs", 0},
        {"proxyevents", 0},
        {"proxyuser", 0},
        {"sysevents", 0},
        {"rawcmds", 0},
    };
    for (size_t at = 0; at < COUNT_OF(names); at++) {
        if (admin_word_is(word, names[at].name)) {
            *kinds |= names[at].kind;
            return true;
        }
    }
    return false;
}

enum admin_next admin_watch_start(struct admin_call *call)
{
    if (call->admin->settings->watch_disabled)
        return admin_answer(call, "CLIENT_ERROR watch commands not allowed");
    unsigned kinds = call->count == 1 ? WATCH_FETCHES : 0;
    for (size_t at = 1; at < call->count; at++) {
        if (!add_kind(call->words[at], &kinds))
            return admin_answer(call, "ERROR usage: watch [fetchers] [mutations] [evictions] "
                                      "[deletions] [connevents]");
    }
    struct watch_stream *own = malloc(sizeof *own);
    struct watcher *watcher = own ? watcher_create(call->admin->watch, kinds) : NULL;
    if (!watcher) {
        free(own);
        return admin_answer(call, "SERVER_ERROR out of memory");
    }
    *own = (struct watch_stream){{advance, destroy}, watcher};
    call->stream = &own->stream;
    admin_answer(call, "OK");
    return ADMIN_WAIT;
}
