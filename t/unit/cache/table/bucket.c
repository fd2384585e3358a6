#include "cache/table/bucket.h"

#include "base/random.h"
#include "support/suite.h"

START_TEST(vector_and_portable_tag_matching_agree)
{
    uint64_t random = 1;
    for (unsigned round = 0; round < 1000; round++) {
        struct bucket bucket;
        for (size_t at = 0; at < sizeof bucket; at++)
            ((uint8_t *)&bucket)[at] = 126 + random_below(&random, 4);
        ck_assert_uint_eq(bucket_match(&bucket, 128), bucket_match_portable(&bucket, 128));
    }
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("index buckets");
    tcase_add_test(suite_add_case(suite, "tags"), vector_and_portable_tag_matching_agree);
    return suite;
}
