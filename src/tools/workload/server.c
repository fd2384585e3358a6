#include "tools/workload/server.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

#include "tools/workload/text.h"

#define FIELD(name) .offset = offsetof(struct server_options, name)

const struct cli_option server_cli_options[] = {
    {"server", "HOST:PORT|PATH", cli_text, FIELD(address), "its address, or a unix socket",
     .letter = 's'},
    {"timeout", "TIME", cli_seconds, FIELD(timeout), "give up on a silent server after this (5s)",
     0.001, 1e8},
    {"user", "NAME", cli_text, FIELD(user), "log in, with the password in NBQ_PASSWORD"},
    {"password-file", "FILE", cli_text, FIELD(password_file), "or in this file's first line"},
    {"password", "TEXT", cli_text, FIELD(password), "or here, where other users can see it"},
    {"tls", NULL, cli_flag, FIELD(tls), "use TLS, and check the server's certificate"},
    {"tls-ca", "FILE", cli_text, FIELD(tls_ca), "trust these certificates, not the system's"},
    {"tls-insecure", NULL, cli_flag, FIELD(tls_insecure), "trust any certificate"},
    {"tls-cert", "FILE", cli_text, FIELD(tls_cert), "the client's certificate"},
    {"tls-key", "FILE", cli_text, FIELD(tls_key), "its key, if that is in another file"},
    {0},
};

static bool read_password(struct server_options *options, struct fault *fault)
{
    struct fault cause = {0};
    int fd = open(options->password_file, O_RDONLY | O_CLOEXEC);
    if (fd < 0)
        fault_record(&cause, "%s", strerror(errno));
    struct source *source = fd >= 0 ? source_open(fd, NULL, &cause) : NULL;
    char head[4 * SERVER_PASSWORD_MAX];
    ssize_t got = source ? source_read(source, head, sizeof head) : -1;
    struct text *text = got < 0 ? NULL : text_open(source, (struct span){head, got}, &cause);
    struct line line;
    if (text && text_next(text, &line)) {
        struct span password = text_trim(line.text);
        if (password.length > SERVER_PASSWORD_MAX)
            fault_record(&cause, "its first line is too long for a password");
        else
            options->password = memcpy(options->password_read, password.bytes, password.length);
    } else {
        fault_record(&cause, "it is empty");
    }
    text_close(text);
    source_close(source);
    if (fd >= 0)
        close(fd);
    return !fault_is_set(&cause) ||
           fault_set(fault, "--password-file %s: %s", options->password_file, cause.text);
}

bool server_complete(struct server_options *options, struct fault *fault)
{
    if (options->tls_key && !options->tls_cert)
        return fault_set(fault, "--tls-key goes with --tls-cert");
    if (options->tls_ca && options->tls_insecure)
        return fault_set(fault, "give --tls-ca or --tls-insecure, not both");
    if (options->password && options->password_file)
        return fault_set(fault, "give --password or --password-file, not both");
    if (!options->user && (options->password || options->password_file))
        return fault_set(fault, "a password goes with --user");
    options->tls |= options->tls_ca || options->tls_insecure || options->tls_cert;
    if (!options->timeout)
        options->timeout = 5;
    if (options->password_file && !read_password(options, fault))
        return false;
    if (options->user && !options->password)
        options->password = getenv("NBQ_PASSWORD");
    return !options->user || options->password ||
           fault_set(fault, "--user needs a password: set NBQ_PASSWORD, or give --password-file");
}
