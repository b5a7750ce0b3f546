/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Flushes. One with only data to cover, as after overwrites in place, goes straight below. */
#ifndef DD_FLUSH_H
#define DD_FLUSH_H

#include "request/request.h"

/* Neither waits. The second is for a flush that went below, and returns what end_io() does. */
int dd_flush_map(struct dd_request *req);
int dd_flush_end_io(struct dd_request *req, blk_status_t status);

#endif
