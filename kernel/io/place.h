/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Finds a place for each draft that is still open: its old block if that is unshared, or new space. */
#ifndef DD_PLACE_H
#define DD_PLACE_H

#include "request/request.h"

/* Also does whatever publishing could fail at. Each part skips what an earlier call has done. */
int dd_place(struct dd_request *req, struct dd_cursor *cursor);
/* Settles only the drafts that can be written over their old blocks. */
int dd_place_over_old(struct dd_request *req, struct dd_cursor *cursor);

#endif
