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

enum admin_next admin_watch_start(struct admin_call *call)
{
    if (call->admin->settings->watch_disabled)
        return admin_answer(call, "CLIENT_ERROR watch commands not allowed");
    unsigned kinds = call->count == 1 ? WATCH_FETCHES : 0;
    for (size_t at = 1; at < call->count; at++) {
        if (admin_word_is(call->words[at], "fetchers"))
            kinds |= WATCH_FETCHES;
        else if (admin_word_is(call->words[at], "mutations"))
            kinds |= WATCH_MUTATIONS;
        else if (admin_word_is(call->words[at], "evictions"))
            kinds |= WATCH_EVICTIONS;
        else
            return admin_answer(call,
                                "ERROR only fetchers, mutations and evictions can be watched");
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
