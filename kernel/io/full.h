/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A full volume. A write that finds no space gives up all that it holds, so it delays no other
 * request. It is tried again after a commit and any recount, and only then is the volume full.
 * A write that a thin device below has no room for goes the same way.
 */
#ifndef DD_FULL_H
#define DD_FULL_H

#include "request/request.h"

void dd_full_init(struct dd_full *full);

/* Takes over a request whose piece found no space, and which holds nothing. */
void dd_full_await(struct dd_request *req);
void dd_full_retry(struct dd_io *io);

/* Around a suspension: ends waiting writes with @eviction, or with 0 lets them wait again. */
void dd_full_evict(struct dd_io *io, blk_status_t eviction);
void dd_full_quiesce(struct dd_io *io);

#endif
