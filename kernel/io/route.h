/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The top of the layer that serves requests: where a bio arrives and ends. */
#ifndef DD_ROUTE_H
#define DD_ROUTE_H

#include "request/state.h"

/* The layers below are set. Whatever part fails, destroying undoes the others. */
int dd_io_init(struct dd_io *io);
void dd_io_destroy(struct dd_io *io);

/* Both return what a target's map() and end_io() do, and wait for no I/O of their own. */
int dd_route(struct dd_io *io, struct bio *bio);
int dd_route_end(struct dd_io *io, struct bio *bio, blk_status_t status);
/* Gives a write or a discard its usual steps. */
void dd_route_choose_steps(struct dd_request *req);

#endif
