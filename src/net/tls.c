#include "net/tls.h"

#include <openssl/err.h>
#include <openssl/pem.h>
#include <pthread.h>
#include <stdlib.h>

#include "base/clock.h"
#include "base/path.h"

struct tls {
    const struct tls_settings *settings;
    /* The paths are absolute, because -d changes the directory. */
    struct buffer chain_file, key_file, ca_file;
    pthread_mutex_t lock;
    SSL_CTX *context; /* guarded by the lock; each SSL keeps the one it was made from alive */
    _Atomic int64_t refreshed_at;
};

const char *tls_take_error(void)
{
    unsigned long code = ERR_peek_error();
    const char *reason = ERR_GET_LIB(code) == ERR_LIB_SYS ? strerror(ERR_GET_REASON(code))
                                                          : ERR_reason_error_string(code);
    ERR_clear_error();
    return reason ? reason : "unknown error";
}

static bool fail(struct buffer *error, const char *option, const char *value, const char *problem)
{
    bool not_pem = ERR_GET_LIB(ERR_peek_error()) == ERR_LIB_PEM &&
                   ERR_GET_REASON(ERR_peek_error()) == PEM_R_NO_START_LINE;
    buffer_printf(error, "%s=%s: %s (%s)", option, value, problem, tls_take_error());
    if (not_pem)
        buffer_append_text(error, "; it needs a -----BEGIN line, and must be ASCII or UTF-8 (not "
                                  "UTF-16) with LF or CRLF line ends");
    return false;
}

/* OpenSSL would otherwise wait for a pass phrase on the terminal. */
static int refuse_pass_phrase(char *phrase, int size, int writing, void *context)
{
    (void)phrase, (void)size, (void)writing, (void)context;
    return -1;
}

static bool load_identity(const struct tls *tls, SSL_CTX *context, struct buffer *error)
{
    const char *chain = tls->chain_file.bytes;
    const char *key = tls->key_file.bytes ? tls->key_file.bytes : chain;
    bool is_der = tls->settings->key_is_der;
    SSL_CTX_set_default_passwd_cb(context, refuse_pass_phrase);
    if (SSL_CTX_use_certificate_chain_file(context, chain) != 1)
        return fail(error, "ssl_chain_cert", chain, "cannot load a PEM certificate chain");
    if (SSL_CTX_use_PrivateKey_file(context, key, is_der ? SSL_FILETYPE_ASN1 : SSL_FILETYPE_PEM) !=
            1 ||
        SSL_CTX_check_private_key(context) != 1)
        return fail(error, "ssl_key", key,
                    is_der ? "cannot load the certificate's private key, as unencrypted DER"
                           : "cannot load the certificate's private key, as unencrypted PEM");
    return true;
}

static bool load_authorities(const struct tls *tls, SSL_CTX *context, struct buffer *error)
{
    static const int verify_modes[] = {
        SSL_VERIFY_NONE,
        SSL_VERIFY_PEER,
        SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT,
        SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT | SSL_VERIFY_CLIENT_ONCE,
    };
    SSL_CTX_set_verify(context, verify_modes[MIN_OF(tls->settings->verify_mode, 3)], NULL);
    const char *file = tls->ca_file.bytes;
    if (!file)
        return true;
    STACK_OF(X509_NAME) *names = NULL;
    if (SSL_CTX_load_verify_locations(context, file, NULL) != 1 ||
        !(names = SSL_load_client_CA_file(file)))
        return fail(error, "ssl_ca_cert", file, "cannot load PEM certificates");
    SSL_CTX_set_client_CA_list(context, names);
    return true;
}

static bool set_options(const struct tls_settings *settings, SSL_CTX *context, struct buffer *error)
{
    static const int versions[] = {TLS1_VERSION, TLS1_1_VERSION, TLS1_2_VERSION, TLS1_3_VERSION};
    static const unsigned char session_context[] = "nbqcached";
    SSL_CTX_set_min_proto_version(context, versions[MIN_OF(settings->min_version, 3)]);
    /* Decrypting in place relies on plaintext being no longer than its ciphertext. */
    SSL_CTX_set_options(context, SSL_OP_NO_COMPRESSION | SSL_OP_NO_RENEGOTIATION);
    SSL_CTX_set_mode(context, SSL_MODE_RELEASE_BUFFERS);
    SSL_CTX_set_read_ahead(context, 1);
    SSL_CTX_set_session_id_context(context, session_context, sizeof session_context - 1);
    SSL_CTX_set_session_cache_mode(context, settings->session_cache ? SSL_SESS_CACHE_SERVER
                                                                    : SSL_SESS_CACHE_OFF);
    if (settings->ciphers && SSL_CTX_set_cipher_list(context, settings->ciphers) != 1)
        return fail(error, "ssl_ciphers", settings->ciphers,
                    "names no usable cipher; `openssl ciphers` lists them");
    return true;
}

bool tls_refresh(struct tls *tls, struct buffer *error)
{
    ERR_clear_error();
    SSL_CTX *context = SSL_CTX_new(TLS_server_method());
    if (!context) {
        buffer_printf(error, "cannot set up TLS (%s)", tls_take_error());
        return false;
    }
    bool loaded = set_options(tls->settings, context, error) &&
                  load_identity(tls, context, error) && load_authorities(tls, context, error);
    if (loaded) {
        pthread_mutex_lock(&tls->lock);
        SSL_CTX *old = tls->context;
        tls->context = context;
        pthread_mutex_unlock(&tls->lock);
        context = old;
        store_relaxed(&tls->refreshed_at, clock_precise());
    }
    SSL_CTX_free(context);
    ERR_clear_error();
    return loaded;
}

struct tls *tls_create(const struct tls_settings *settings, struct buffer *error)
{
    if (!settings->chain_file) {
        buffer_append_text(error, "TLS needs a certificate: add -o ssl_chain_cert=FILE");
        return NULL;
    }
    if (settings->verify_mode >= 2 && !settings->ca_file) {
        buffer_append_text(error, "ssl_verify_mode would refuse every client: name the "
                                  "authorities to trust with -o ssl_ca_cert=FILE");
        return NULL;
    }
    struct tls *tls = malloc(sizeof *tls);
    if (tls)
        *tls = (struct tls){.settings = settings, .lock = PTHREAD_MUTEX_INITIALIZER};
    if (!tls || !path_make_absolute(&tls->chain_file, settings->chain_file) ||
        !path_make_absolute(&tls->key_file, settings->key_file) ||
        !path_make_absolute(&tls->ca_file, settings->ca_file))
        buffer_append_text(error, "cannot set up TLS: out of memory");
    else if (tls_refresh(tls, error))
        return tls;
    tls_destroy(tls);
    return NULL;
}

SSL *tls_new_ssl(struct tls *tls, enum tls_choice choice)
{
    pthread_mutex_lock(&tls->lock);
    SSL *ssl = SSL_new(tls->context);
    pthread_mutex_unlock(&tls->lock);
    if (!ssl || choice == TLS_AS_CONFIGURED)
        return ssl;
    SSL_set_verify(ssl,
                   choice == TLS_MUTUAL ? SSL_VERIFY_PEER | SSL_VERIFY_FAIL_IF_NO_PEER_CERT
                                        : SSL_VERIFY_NONE,
                   NULL);
    /* A resumed session shows no certificate. With one context for all addresses, a client could
     * get a session where none is asked for, and resume it where one is required. */
    SSL_set_session_id_context(ssl, &(unsigned char){choice}, 1);
    return ssl;
}

void tls_collect_stats(void *context, struct sample *sample)
{
    const struct tls *tls = context;
    int64_t refreshed_at = load_relaxed(&tls->refreshed_at);
    sample_set(sample, STAT_TIME_SINCE_SERVER_CERT_REFRESH,
               (clock_precise() - refreshed_at) / NANOS_PER_SECOND);
}

void tls_destroy(struct tls *tls)
{
    if (!tls)
        return;
    SSL_CTX_free(tls->context);
    buffer_free(&tls->chain_file);
    buffer_free(&tls->key_file);
    buffer_free(&tls->ca_file);
    pthread_mutex_destroy(&tls->lock);
    free(tls);
}
