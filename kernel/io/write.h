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
 * The first four run on the write queue and may wait for anything. The last runs on the finish queue,
 * and waits for nothing that a write can hold, so whatever is in flight completes.
 *
 * A short write starts in map() or a pump instead, with a cursor that never waits. Where it would have
 * to, it keeps what it has and is planned again on the stalled queue. There it waits only for I/O and
 * for the commit, so those who wait for its drafts get them.
 */
#ifndef DD_WRITE_H
#define DD_WRITE_H

#include "io/request.h"

/* The work that locks a piece and writes it. */
void dd_write_run(struct work_struct *work);
/* For a piece that is locked. */
void dd_write_piece(struct dd_request *req);
/* The same for a short write, without waiting. Returns false if it cannot even start so. */
bool dd_write_at_once(struct dd_request *req);

#endif
