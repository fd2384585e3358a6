#include "observe/watch_event.h"

#include <inttypes.h>

#include "observe/escape.h"
#include "observe/watch.h"

static const char *const store_commands[] = {
    [CACHE_SET] = "set",       [CACHE_ADD] = "add",         [CACHE_REPLACE] = "replace",
    [CACHE_APPEND] = "append", [CACHE_PREPEND] = "prepend", [EVENT_MODE_CAS] = "cas",
};

static const char *const store_results[] = {
    [CACHE_OK] = "stored",           [CACHE_NOT_FOUND] = "not_found",
    [CACHE_EXISTS] = "exists",       [CACHE_NOT_STORED] = "not_stored",
    [CACHE_NOT_NUMBER] = "error",    [CACHE_TOO_LARGE] = "too_large",
    [CACHE_NO_MEMORY] = "no_memory",
};

static const char *const miss_causes[] = {
    [CACHE_MISS_ABSENT] = "not_found",
    [CACHE_MISS_EXPIRED] = "expired",
    [CACHE_MISS_FLUSHED] = "flushed",
};

static const char *const close_reasons[] = {
    [WATCH_CLOSED] = "normal",
    [WATCH_CLOSED_ON_ERROR] = "error",
    [WATCH_CLOSED_IDLE] = "idle_timeout",
};

static void format_key(const struct watch_event *event, const char *type, struct buffer *lines)
{
    buffer_printf(lines, "type=%s key=", type);
    escape_uri(lines, event->key, event->key_length);
}

static void format_connection(const struct watch_event *event, struct buffer *lines)
{
    bool opened = event->result == WATCH_OPENED, local = !event->key_length;
    buffer_printf(lines, "type=%s rip=%s%.*s rport=%u transport=%s",
                  opened ? "conn_new" : "conn_close", local ? "unix" : "", event->key_length,
                  event->key, event->port, local ? "local" : "tcp");
    if (!opened)
        buffer_printf(lines, " reason=%s", close_reasons[event->result]);
    buffer_printf(lines, " cfd=%d", event->connection);
}

void watch_event_format(const struct watch_event *event, uint64_t id, struct buffer *lines)
{
    buffer_printf(lines, "ts=%lld.%06ld gid=%" PRIu64 " ", (long long)event->time.tv_sec,
                  event->time.tv_nsec / 1000, id);
    switch ((enum watch_event_type)event->type) {
    case EVENT_HIT:
    case EVENT_MISS:
        format_key(event, "item_get", lines);
        buffer_printf(lines, " status=%s clsid=%u cfd=%d size=%u",
                      event->type == EVENT_HIT ? "found" : miss_causes[event->result],
                      event->class_id, event->connection, event->size);
        break;
    case EVENT_STORE:
        format_key(event, "item_store", lines);
        buffer_printf(lines, " status=%s cmd=%s ttl=%d clsid=%u cfd=%d size=%u",
                      store_results[event->result], store_commands[event->mode], event->ttl,
                      event->class_id, event->connection, event->size);
        break;
    case EVENT_EVICTION:
        format_key(event, "eviction", lines);
        buffer_printf(lines, " fetch=%s ttl=%d la=%u clsid=%u size=%u",
                      event->fetched ? "yes" : "no", event->ttl, event->idle_seconds,
                      event->class_id, event->size);
        break;
    case EVENT_DELETION:
        format_key(event, "deleted", lines);
        buffer_printf(lines, " cmd=%s clsid=%u size=%u", event->meta ? "md" : "delete",
                      event->class_id, event->size);
        break;
    case EVENT_CONNECTION:
        format_connection(event, lines);
        break;
    case EVENT_TLS_ERROR:
        buffer_printf(lines, "type=conntlserr fd=%d msg=", event->connection);
        escape_controls(lines, event->key, event->key_length, true);
        break;
    }
    buffer_append_text(lines, "\n");
}
