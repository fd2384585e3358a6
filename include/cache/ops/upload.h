/* What a store needs of an upload, beyond the calls in cache/ops.h. A large value that does not
 * come as an upload is copied into one. */
#pragma once

#include "cache/ops/handle.h"

/* As cache_upload_reserve(); `own_pins` is as for allocator_take_piece(). */
bool upload_reserve(struct cache_session *handle, struct cache_upload *upload, size_t bytes,
                    int64_t own_pins);

/* Takes the body out of a finished upload, for body_attach(). */
piece_id upload_take_body(struct session *session, struct cache_upload *upload);
