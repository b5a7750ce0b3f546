/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The end of a write: once its data is stored, its fingerprints, digests and entries become known. */
#ifndef DD_PUBLISH_H
#define DD_PUBLISH_H

#include "io/request.h"

/* Returns how the piece has fared. After a failed write it publishes nothing. */
blk_status_t dd_publish(struct dd_request *req, struct dd_cursor *cursor);
/* Whether that would drop a reference, and so might have to wait for memory. */
bool dd_publish_may_wait(struct dd_request *req);
/* Gives back all that the piece holds but its range lock, and lists those who followed its claims. */
void dd_release(struct dd_request *req, struct dd_cursor *cursor, struct hlist_head *followers);

#endif
