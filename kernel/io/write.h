/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A write's way, under its range lock. No stage calls an earlier one, or calls back here.
 *
 *   intake.c    finds each block's entry, and copies and hashes its data into a draft
 *   dedupe.c    links the drafts whose content is stored already, with proof.c
 *   place.c     gives the rest their old blocks or new space
 *   write.c     stores those
 *   publish.c   only when that has succeeded, makes entries and digests known
 *
 * A write starts in map(), with a cursor that never waits. Where it would have to, it keeps what it
 * has and is planned again by a worker. There it waits only for I/O, the commit and the upkeep. The
 * last stage runs in a short write's completion if it can, and otherwise on the finish queue.
 * It waits for nothing that a write can hold, so whatever is in flight completes.
 */
#ifndef DD_WRITE_H
#define DD_WRITE_H

#include "request/request.h"

/* The work that locks a piece and writes it. */
void dd_write_run(struct work_struct *work);
/* For a piece that is locked. */
void dd_write_piece(struct dd_request *req);
/* The same for a write that is admitted. The first waits for no I/O, and the second never sleeps. */
void dd_write_at_once(struct dd_request *req);
void dd_write_elsewhere(struct dd_request *req);

#endif
