#include "command/credentials.h"

#include <stdlib.h>
#include <unistd.h>

#include "support/suite.h"

#define BYTES(literal) literal, sizeof(literal) - 1
#define MARK "\xef\xbb\xbf"

struct sample {
    const char *bytes;
    size_t length;
    const char *error; /* behind the file's name */
};

static struct credentials *load(const struct sample *sample)
{
    char path[] = "/tmp/nbq-credentials-XXXXXX";
    int file = mkstemp(path);
    ck_assert_int_eq(write(file, sample->bytes, sample->length), (ssize_t)sample->length);
    close(file);
    struct buffer error = {0};
    struct credentials *credentials = credentials_load(path, &error);
    unlink(path);
    buffer_append(&error, "", 1);
    ck_assert_str_eq(error.bytes + (credentials ? 0 : strlen(path)), sample->error);
    buffer_free(&error);
    return credentials;
}

static bool matches(struct credentials *credentials, const char *user, const char *password)
{
    return credentials_match(credentials, user, strlen(user), password, strlen(password));
}

static const struct sample good[] = {
    {BYTES("ann:s3:cr#t\nbob:two words\n"), ""},
    {BYTES("ann:s3:cr#t\r\nbob:two words"), ""},
    {BYTES("ann:s3:cr#t\rbob:two words\r"), ""},
    {BYTES("\xef\xbb\xbf"
           "ann:s3:cr#t\n\n#eve:x\n \t bob : two words \t\n\n"),
     ""},
    {BYTES(MARK "ann:s3:cr#t\r\n" MARK "bob:two words\r\n" MARK), ""},
    {BYTES("ann:s3:cr#t" MARK "#eve:x" MARK "bob:two words"), ""},
    {BYTES("ann:" MARK "s3:cr#t\n" MARK MARK "bob" MARK ":two words" MARK "\n"), ""},
};

START_TEST(only_a_users_own_whole_password_matches)
{
    struct credentials *credentials = load(&good[_i]);
    ck_assert(matches(credentials, "ann", "s3:cr#t"));
    ck_assert(matches(credentials, "bob", "two words"));
    ck_assert(!matches(credentials, "ann", "two words"));
    ck_assert(!matches(credentials, "ann", "s3:cr#"));
    ck_assert(!matches(credentials, "ann", "s3:cr#tt"));
    ck_assert(!matches(credentials, "ann:s3", "cr#t"));
    ck_assert(!matches(credentials, "Ann", "s3:cr#t"));
    ck_assert(!matches(credentials, "#eve", "x"));
    ck_assert(!matches(credentials, "", ""));
    credentials_destroy(credentials);
}
END_TEST

static const struct sample bad[] = {
    {BYTES(""), ": no users; write one user:password a line"},
    {BYTES("# none\n"), ": no users; write one user:password a line"},
    {BYTES("ann:x\r\n\r\nbob secret\r\n"), ":3: no colon; write user:password"},
    {BYTES("ann:\n"), ":1: the user or the password is empty; write user:password"},
    {BYTES("a b:x\n"),
     ":1: the user's name has a space, which text clients cannot send; remove it"},
    {BYTES("\xff\xfe"
           "a\0:\0x\0"),
     ":1: this is not UTF-8 text; save the file as UTF-8"},
    {BYTES("ann:\xc3\xa4\nbob:\xe4x\n"), ":2: this is not UTF-8 text; save the file as UTF-8"},
};

START_TEST(a_bad_file_is_refused_with_its_line)
{
    ck_assert_ptr_null(load(&bad[_i]));
}
END_TEST

START_TEST(an_unreadable_file_is_refused_with_the_cause)
{
    struct buffer error = {0};
    ck_assert_ptr_null(credentials_load("/", &error));
    buffer_append(&error, "", 1);
    ck_assert_str_eq(error.bytes, "/: Is a directory");
    buffer_free(&error);
}
END_TEST

Suite *test_suite(void)
{
    Suite *suite = suite_create("credentials");
    TCase *tests = suite_add_case(suite, "file");
    tcase_add_loop_test(tests, only_a_users_own_whole_password_matches, 0, COUNT_OF(good));
    tcase_add_loop_test(tests, a_bad_file_is_refused_with_its_line, 0, COUNT_OF(bad));
    tcase_add_test(tests, an_unreadable_file_is_refused_with_the_cause);
    return suite;
}
