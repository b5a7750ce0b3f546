/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Makes changes durable, in an order that needs no journal. commit.c says why it is safe. */
#ifndef DD_COMMIT_H
#define DD_COMMIT_H

#include "meta/group.h"

void dd_commit_init(struct dd_commit *commit);

/* Waits while too many pages are dirty. Like dd_commit_wait(), not under a page's lock. */
void dd_commit_throttle_pages(struct dd_meta *meta);
/* The same for a write, which may give -EAGAIN instead. One in the background waits sooner. */
int dd_commit_make_room(struct dd_meta *meta, const struct dd_cursor *cursor);
/* Waits while too much of the directory has open groups, so never within a cohort. */
void dd_commit_throttle_groups(struct dd_meta *meta);
/* Both, for work in the background. */
void dd_commit_throttle(struct dd_meta *meta);
/* The same, but it gives -ENOSPC instead of outwaiting a stall. */
int dd_commit_throttle_or_stall(struct dd_meta *meta);
/* Holds back whoever is about to add to the drops, while the upkeep is far behind with them. */
int dd_commit_throttle_drops(struct dd_meta *meta, bool nowait);
/* Whether so many pages are dirty that relief should go on. It starts a little above that. */
bool dd_commit_is_pressed(struct dd_meta *meta);

/*
 * Whether a flush has only data to cover, and so needs no commit; if so, say when it has ended. It
 * and a holder of the commit lock exclude each other, since nothing may be built on data that a
 * flush in flight could yet report lost. Neither function waits.
 */
bool dd_commit_bypass(struct dd_meta *meta);
void dd_commit_bypassed(struct dd_commit *commit);

/* Releases the commit lock after a write of one's own, and sees to what a failed flush leaves. */
void dd_commit_unlock(struct dd_meta *meta);

/* For the upkeep: commits in its own thread. */
int dd_commit_now(struct dd_meta *meta);
/* For a holder of the commit lock: all of a commit that comes before the leaves. */
int dd_commit_prerequisites(struct dd_meta *meta);

#endif
