/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The end of a write: once its data is stored, its digests and entries become known. */
#ifndef DD_PUBLISH_H
#define DD_PUBLISH_H

#include "request/request.h"

/*
 * Nobody looks at the fingerprint of a block in flight, so it is recorded before the data is stored,
 * which leaves a write in place nothing to wait for afterwards.
 */
int dd_record_early(struct dd_request *req, struct dd_cursor *cursor);
/* For a write that is given up, and may have recorded some. */
void dd_record_undo(struct dd_request *req, struct dd_cursor *cursor);
/* Returns how the piece has fared. After a failed write it publishes nothing. */
blk_status_t dd_publish(struct dd_request *req, struct dd_cursor *cursor);
/* Whether that, and releasing, can be done in interrupt context. */
bool dd_publish_is_atomic(struct dd_request *req);
/* Whether it would drop a reference, and so might have to wait for memory. */
bool dd_publish_may_wait(struct dd_request *req);

void dd_release_leaves(struct dd_request *req);
/* Gives back all that the piece holds but its range lock, and lists those who followed its claims. */
void dd_release(struct dd_request *req, struct dd_cursor *cursor, struct hlist_head *followers);

#endif
