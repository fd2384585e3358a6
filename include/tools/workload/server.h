/* How a tool reaches a server: its address, TLS, and who logs in. */
#pragma once

#include "tools/workload/cli.h"

enum {
    SERVER_PASSWORD_MAX = 1024
};

struct server_options {
    const char *address;
    double timeout; /* seconds */
    bool tls, tls_insecure;
    const char *tls_ca, *tls_cert, *tls_key;
    const char *user, *password, *password_file;
    char password_read[SERVER_PASSWORD_MAX + 1];
};

/* The command-line options that fill a zeroed struct server_options. */
extern const struct cli_option server_cli_options[];

/* Checks them, and fills in the defaults and the password. */
bool server_complete(struct server_options *options, struct fault *fault);
