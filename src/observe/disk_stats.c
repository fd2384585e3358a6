#include "observe/disk_stats.h"

#include <string.h>

#include "cache/disk.h"

static const enum stat_id counter_stats[CACHE_DISK_COUNTERS] = {
    [CACHE_DISK_HITS] = STAT_GET_EXTSTORE,
    [CACHE_DISK_ABORTED] = STAT_GET_ABORTED_EXTSTORE,
    [CACHE_DISK_READ_OOM] = STAT_GET_OOM_EXTSTORE,
    [CACHE_DISK_RECACHED] = STAT_RECACHE_FROM_EXTSTORE,
    [CACHE_DISK_MISSES] = STAT_MISS_FROM_EXTSTORE,
    [CACHE_DISK_BAD_CHECKSUMS] = STAT_BADCRC_FROM_EXTSTORE,
    [CACHE_DISK_RESCUES_LOST] = STAT_EXTSTORE_COMPACT_LOST,
    [CACHE_DISK_RESCUES] = STAT_EXTSTORE_COMPACT_RESCUES,
    [CACHE_DISK_RESCUES_SKIPPED] = STAT_EXTSTORE_COMPACT_SKIPPED,
    [CACHE_DISK_SEGMENTS_EVICTED] = STAT_EXTSTORE_PAGE_EVICTIONS,
    [CACHE_DISK_SEGMENTS_RECLAIMED] = STAT_EXTSTORE_PAGE_RECLAIMS,
    [CACHE_DISK_OBJECTS_EVICTED] = STAT_EXTSTORE_OBJECTS_EVICTED,
    [CACHE_DISK_OBJECTS_READ] = STAT_EXTSTORE_OBJECTS_READ,
    [CACHE_DISK_OBJECTS_WRITTEN] = STAT_EXTSTORE_OBJECTS_WRITTEN,
    [CACHE_DISK_BYTES_EVICTED] = STAT_EXTSTORE_BYTES_EVICTED,
    [CACHE_DISK_BYTES_READ] = STAT_EXTSTORE_BYTES_READ,
    [CACHE_DISK_READ_ERRORS] = STAT_EXTSTORE_READ_ERRORS,
    [CACHE_DISK_WRITER_WAITS] = STAT_EXTSTORE_WRITER_WAITS,
    [CACHE_DISK_NOT_ADMITTED] = STAT_EXTSTORE_NOT_ADMITTED,
};

void disk_stats_collect(struct cache *cache, struct sample *sample)
{
    struct cache_disk_stats disk;
    cache_disk_stats(cache, &disk);
    for (unsigned counter = 0; counter < CACHE_DISK_COUNTERS; counter++)
        sample_set(sample, counter_stats[counter], disk.counters[counter]);
    sample_printf(sample, STAT_EXTSTORE_MEMORY_PRESSURE, "%.2f", MIN_OF(disk.pressure, 100));
    sample_set(sample, STAT_EXTSTORE_PAGE_ALLOCS, disk.opened_segments);
    sample_set(sample, STAT_EXTSTORE_PAGES_FREE, disk.free_segments);
    sample_set(sample, STAT_EXTSTORE_PAGES_USED, disk.segments - disk.free_segments);
    sample_set(sample, STAT_EXTSTORE_OBJECTS_USED, disk.objects);
    sample_set(sample, STAT_EXTSTORE_BYTES_WRITTEN, disk.bytes_written);
    sample_set(sample, STAT_EXTSTORE_BYTES_USED, disk.bytes);
    sample_set(sample, STAT_EXTSTORE_BYTES_FRAGMENTED, disk.garbage_bytes);
    sample_set(sample, STAT_EXTSTORE_LIMIT_MAXBYTES, disk.limit);
    sample_set(sample, STAT_EXTSTORE_IO_QUEUE, disk.queued);
    sample_set(sample, STAT_EXTSTORE_WRITE_ERRORS, disk.write_errors);
    sample_set(sample, STAT_EXTSTORE_DAY_BYTES, disk.day_bytes);
    sample_set(sample, STAT_EXTSTORE_BUFFER_BYTES, disk.buffer_bytes);
    memcpy(sample->disk_knobs, disk.knobs, sizeof disk.knobs);
    sample->disk_io = disk.direct ? "direct" : "buffered";
}

void disk_stats_report_segments(struct cache *cache, struct report *report)
{
    struct cache_segment_stats segment;
    for (uint32_t id = 0; cache_disk_segment_stats(cache, id, &segment); id++) {
        report_section(report, "", id);
        report_number(report, "version", segment.version);
        report_number(report, "bytes", segment.bytes);
        report_number(report, "bucket", segment.stream);
        report_number(report, "free_bucket", 0);
    }
    report->prefix[0] = '\0';
}
