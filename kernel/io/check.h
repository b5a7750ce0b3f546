/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Checks plain blocks against their stored fingerprints, when a read has ended and while it still has
 * its range lock, so no write can come between.
 *
 * The data has gone straight to the caller's pages, which may change at any time. So what
 * does not match there proves nothing: the block is read again, privately, and that decides.
 */
#ifndef DD_CHECK_H
#define DD_CHECK_H

#include "io/extent.h"

void dd_check_choose(struct dd_request *req, const struct dd_read_extent *extent);

/* Before an extent is read, and once the bio has its final size. Never waits. */
static inline void dd_check_plan(struct dd_request *req, const struct dd_read_extent *extent)
{
	if ((dd_setting(req->io->base, DD_SET_CHECK_READS) != DD_OFF ||
	     READ_ONCE(req->io->meta->damage.overflowed)) && dd_entry_is(extent->entry, DD_MAPPED))
		dd_check_choose(req, extent);
}

/*
 * For a read that has ended well and has a check planned. Returns true if it has passed. Otherwise a
 * worker goes on, and ends the bio again. Safe in interrupt context.
 */
bool dd_check_passes(struct dd_request *req);

#endif
