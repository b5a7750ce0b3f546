/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * The fingerprints on disk. They are best effort, but never wrong without a durable sign of it:
 * a group is marked WRITING while its pages lag, and a page that was not kept up is marked stale.
 *
 * Keeping them up for scattered overwrites would cost a write each. Those draw on a small
 * allowance, and beyond it leave their page, or their group, stale, which costs nothing further.
 * In memory, lapse.h then knows which of its fingerprints still hold.
 */
#ifndef DD_FINGERPRINT_H
#define DD_FINGERPRINT_H

#include "meta/group.h"

void dd_fingerprints_refill(struct dd_meta *meta);

/*
 * The next three work only within a cohort. @cheap says that the block is new, or part of a long run.
 *
 * Before an overwrite in place: returns 1 if dd_marks_wait() must come first, else 0 or an error.
 */
int dd_fingerprint_guard(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			 bool cheap);
/*
 * For consecutive blocks in one page, which are in flight: before their write, and again if that
 * fails. Either all @fingerprints are 0, which is unknown, or none is.
 */
int dd_fingerprints_record(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			   const u64 *fingerprints, unsigned int count, bool cheap);
/* For a block that cannot be written meanwhile. A stale page is trusted again. */
void dd_fingerprint_renew(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			  u64 fingerprint);

/* With no request in flight: puts on disk which fingerprints have lapsed, as far as time allows. */
void dd_fingerprints_settle(struct dd_meta *meta);

/* Points the cursor at a block's fingerprint page. */
int dd_fingerprint_seek(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block);
/* Returns what is stored, which is 0 if that cannot be read, and whether it is more than a hint. */
u64 dd_fingerprint_read(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t block,
			bool *trusted);
/* Whether the block's page is cached. Never waits. */
bool dd_fingerprint_is_at_hand(struct dd_meta *meta, dd_physical_t block);
/*
 * For a read of up to 64 consecutive blocks in one page, under a range lock: gives the fingerprints that hold,
 * and 0 for the others. A reader who comes from the page before has the next ones read too.
 */
void dd_fingerprints_get(struct dd_meta *meta, struct dd_cursor *cursor, dd_physical_t first,
			 unsigned int count, u64 *fingerprints);
/*
 * For a buffer that was read under a range lock which keeps writers off its source. Gives -EIO if it
 * is known or found to differ, since such content must not get a new fingerprint. A packed block
 * has been checked with its pack.
 */
int dd_fingerprint_check(struct dd_meta *meta, struct dd_cursor *cursor, struct dd_buffer *buffer);

#endif
