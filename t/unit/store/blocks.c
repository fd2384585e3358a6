/* Block files and the files that hold them. A record's length and bytes follow from its number. */
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/failure.h"
#include "base/random.h"
#include "store/file.h"
#include "store/reader.h"
#include "store/writer.h"
#include "support/suite.h"

enum {
    RECORDS = 600,
    LENGTH_MAX = 20 * STORE_BLOCK_SIZE,
};

static const char label[STORE_LABEL_SIZE] = "a label";
static int fd;
static struct store_input input;

static uint32_t make_record(uint64_t number, char *out)
{
    static const uint32_t bounds[] = {
        10, 300, 300, 2 * STORE_DIRECT_MAX, 2 * STORE_DIRECT_MAX, 3 * STORE_BLOCK_SIZE};
    uint64_t state = number;
    uint32_t bound = number % 97 ? bounds[number % COUNT_OF(bounds)] : LENGTH_MAX - 8;
    uint32_t length = 8 + random_below(&state, bound);
    /* These end on, just before and just behind the end of a block, if they start one. */
    if (number < 24)
        length = STORE_PAYLOAD_SIZE * (number / 3 + 2) - STORE_RECORD_HEAD + number % 3 - 1;
    memcpy(out, &number, 8);
    for (uint32_t at = 8; at < length; at++)
        out[at] = (char)(at * 31 + at / 251 + number);
    return length;
}

/* Three writers take turns at random, as threads would. */
static void write_file(void)
{
    static char bytes[LENGTH_MAX];
    fd = memfd_create("blocks", 0);
    struct store_output output;
    store_output_init(&output, fd, label);
    store_output_expect(&output, 4 << 20); /* less than it will be, so both ways are taken */
    ck_assert_ptr_nonnull(output.mapping);
    struct store_writer writers[3];
    for (size_t at = 0; at < COUNT_OF(writers); at++)
        ck_assert(store_writer_init(&writers[at], &output));
    for (uint64_t number = 0, state = 1; number < RECORDS; number++) {
        struct store_writer *writer = &writers[random_below(&state, COUNT_OF(writers))];
        if (number < 24)
            store_writer_flush(writer);
        uint32_t length = make_record(number, bytes), half = (length - 8) / 2;
        memcpy(store_writer_add(writer, number, length, 8), bytes, 8);
        store_writer_append(writer, bytes + 8, half);
        store_writer_append(writer, bytes + 8 + half, length - 8 - half);
    }
    store_writer_flush(&writers[1]);
    store_writer_flush(&writers[2]);
    store_writer_end_file(&writers[0]);
    for (size_t at = 0; at < COUNT_OF(writers); at++)
        store_writer_destroy(&writers[at]);
    ck_assert_int_eq(output.error, 0);
    ck_assert_uint_gt(output.bytes_written, output.mapped);
    store_output_destroy(&output);
}

static void close_file(void)
{
    close(fd);
}

struct reading {
    unsigned records;
    uint64_t lost_bytes, bad_blocks;
    bool saw_last;
};

/* Reads in ranges of `step` blocks. Fails on a record that is wrong or comes twice. */
static struct reading read_file(uint64_t step)
{
    static char bytes[LENGTH_MAX], expected[LENGTH_MAX];
    bool seen[RECORDS] = {0};
    struct reading reading = {0};
    ck_assert_int_eq(store_input_init(&input, fd), STORE_READABLE);
    ck_assert_mem_eq(input.label, label, sizeof label);
    struct store_reader reader;
    ck_assert(store_reader_init(&reader, &input));
    for (uint64_t first = 0; first < input.blocks; first += step) {
        store_reader_seek(&reader, first, first + step);
        for (struct store_record record; store_reader_next(&reader, &record);) {
            memcpy(bytes, record.bytes, record.direct);
            if (!store_reader_read(&reader, bytes + record.direct, record.length - record.direct))
                continue;
            uint64_t number;
            memcpy(&number, bytes, 8);
            ck_assert(number < RECORDS && !seen[number] && record.type == (uint8_t)number &&
                      record.length == make_record(number, expected) &&
                      !memcmp(bytes, expected, record.length));
            seen[number] = true;
            reading.records++;
        }
    }
    for (uint64_t number = 0; number < RECORDS; number++)
        reading.lost_bytes += seen[number] ? 0 : make_record(number, expected);
    reading.bad_blocks = reader.bad_blocks;
    reading.saw_last = reader.saw_last;
    store_reader_destroy(&reader);
    return reading;
}

static void flip(uint64_t offset)
{
    char byte;
    ck_assert_int_eq(pread(fd, &byte, 1, offset), 1);
    byte ^= 2;
    ck_assert_int_eq(pwrite(fd, &byte, 1, offset), 1);
}

START_TEST(every_record_is_read_once_however_the_file_is_divided)
{
    static const uint64_t steps[] = {1, 2, 7, 100000};
    struct reading reading = read_file(steps[_i]);
    ck_assert_int_eq(reading.records, RECORDS);
    ck_assert(reading.saw_last && !reading.bad_blocks && input.starts_intact);
}
END_TEST

START_TEST(records_may_be_left_unread)
{
    ck_assert_int_eq(store_input_init(&input, fd), STORE_READABLE);
    struct store_reader reader;
    ck_assert(store_reader_init(&reader, &input));
    store_reader_seek(&reader, 0, input.blocks);
    unsigned records = 0;
    char byte;
    for (struct store_record record; store_reader_next(&reader, &record); records++)
        ck_assert(records % 2 || record.direct == record.length ||
                  store_reader_read(&reader, &byte, 1));
    ck_assert_int_eq(records, RECORDS);
    store_reader_destroy(&reader);
}
END_TEST

START_TEST(a_flipped_bit_costs_only_the_records_that_touch_its_block)
{
    uint64_t blocks = lseek(fd, 0, SEEK_END) / STORE_BLOCK_SIZE, state = 5;
    static const unsigned in_header[] = {0, 8, 12, 16, 24, 32, 40, 42, 44, 48, 111};
    for (unsigned trial = 0; trial < 20; trial++) {
        uint64_t offset = trial < COUNT_OF(in_header)
                              ? in_header[trial]
                              : random_below(&state, (blocks - 1) * STORE_BLOCK_SIZE);
        flip(offset);
        struct reading reading = read_file(3);
        ck_assert(reading.bad_blocks == 1 && reading.saw_last && reading.records < RECORDS);
        ck_assert_uint_le(reading.lost_bytes, STORE_BLOCK_SIZE + 2 * LENGTH_MAX);
        flip(offset);
    }
}
END_TEST

START_TEST(a_file_that_is_cut_off_keeps_its_start)
{
    off_t size = lseek(fd, 0, SEEK_END);
    ck_assert_int_eq(ftruncate(fd, size - STORE_BLOCK_SIZE), 0);
    struct reading reading = read_file(5);
    ck_assert(reading.records == RECORDS && !reading.saw_last && !reading.bad_blocks);
    ck_assert_int_eq(ftruncate(fd, size / 2 + 1), 0);
    reading = read_file(5);
    ck_assert(reading.records > 0 && reading.records < RECORDS && reading.bad_blocks == 1);
    ck_assert_int_eq(ftruncate(fd, 3), 0);
    ck_assert_int_eq(store_input_init(&input, fd), STORE_RUINED);
    ck_assert_int_eq(ftruncate(fd, 0), 0);
    ck_assert_int_eq(store_input_init(&input, fd), STORE_EMPTY);
}
END_TEST

START_TEST(a_block_of_another_file_or_place_is_bad)
{
    static char block[STORE_BLOCK_SIZE];
    ck_assert_int_eq(pread(fd, block, sizeof block, 5 * sizeof block), sizeof block);
    close_file();
    write_file();
    ck_assert_int_eq(pwrite(fd, block, sizeof block, 5 * sizeof block), sizeof block);
    ck_assert_int_eq(pread(fd, block, sizeof block, 8 * sizeof block), sizeof block);
    ck_assert_int_eq(pwrite(fd, block, sizeof block, 9 * sizeof block), sizeof block);
    ck_assert_int_eq(read_file(4).bad_blocks, 2);
}
END_TEST

START_TEST(later_versions_and_other_files_are_told_apart)
{
    flip(8);
    flip(12);
    ck_assert_int_eq(store_input_init(&input, fd), STORE_LATER);
    ck_assert_int_eq(input.version, 3);

    /* As in an archive, the blocks are there but not in their places. */
    static char block[STORE_BLOCK_SIZE];
    ck_assert_int_eq(pread(fd, block, sizeof block, sizeof block), sizeof block);
    ck_assert_int_eq(ftruncate(fd, 0), 0);
    ck_assert_int_eq(pwrite(fd, block, sizeof block, 2 * sizeof block), sizeof block);
    ck_assert_int_eq(store_input_init(&input, fd), STORE_FOREIGN);
}
END_TEST

START_TEST(a_failed_write_is_remembered)
{
    struct store_output output;
    store_output_init(&output, open("/dev/null", O_RDONLY), label);
    struct store_writer writer;
    ck_assert(store_writer_init(&writer, &output));
    store_writer_end_file(&writer);
    ck_assert_int_eq(output.error, EBADF);
    store_writer_destroy(&writer);
    close(output.fd);
}
END_TEST

START_TEST(a_file_is_private_and_has_one_user)
{
    char folder[] = "/tmp/nbq-store-XXXXXX", path[sizeof folder + 8];
    ck_assert(mkdtemp(folder));
    stpcpy(stpcpy(path, folder), "/file");
    struct buffer error = {0};
    struct store_file first, second;
    ck_assert(!store_file_open(&first, folder, &error));
    ck_assert(store_file_open(&first, path, &error));
    struct stat status;
    ck_assert(!stat(path, &status) && (status.st_mode & 0777) == 0600);
    ck_assert(!store_file_open(&second, path, &error));
    ck_assert(strstr(failure_text(&error), "another process"));
    store_file_close(&first);

    ck_assert(store_file_open(&second, path, &error) && store_file_is_at_path(&second));
    ck_assert(!unlink(path) && !store_file_is_at_path(&second));
    store_file_close(&second);
    buffer_free(&error);
    rmdir(folder);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("store");
    TCase *blocks = suite_add_case(suite, "blocks");
    tcase_add_checked_fixture(blocks, write_file, close_file);
    tcase_add_loop_test(blocks, every_record_is_read_once_however_the_file_is_divided, 0, 4);
    tcase_add_test(blocks, records_may_be_left_unread);
    tcase_add_test(blocks, a_flipped_bit_costs_only_the_records_that_touch_its_block);
    tcase_add_test(blocks, a_file_that_is_cut_off_keeps_its_start);
    tcase_add_test(blocks, a_block_of_another_file_or_place_is_bad);
    tcase_add_test(blocks, later_versions_and_other_files_are_told_apart);
    TCase *files = suite_add_case(suite, "files");
    tcase_add_test(files, a_failed_write_is_remembered);
    tcase_add_test(files, a_file_is_private_and_has_one_user);
    return suite;
}
