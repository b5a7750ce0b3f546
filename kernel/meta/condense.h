/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Leaves and count pages as summaries, which stay in memory long after the pages have gone. A leaf's
 * has its extents, and a count page's a bit for each block that is shared.
 *
 * A summary is made of a durable page under its lock, and is removed under that lock before the page
 * changes. So wherever there is one, it says what the page does. Nothing here waits.
 */
#ifndef DD_CONDENSE_H
#define DD_CONDENSE_H

#include <dm-dedup/extents.h>

#include "meta/state.h"

struct dd_page;

/* Both need the page locked. An empty leaf gets no summary, and neither does another kind of page. */
bool dd_page_condense(struct dd_meta *meta, struct dd_page *page, bool wanted);
void dd_page_changes(struct dd_meta *meta, struct dd_page *page);

/* For a page that is not cached, and that nobody is about to read. */
void dd_summary_forget(struct dd_meta *meta, struct dd_page_id id);
bool dd_page_has_summary(struct dd_meta *meta, struct dd_page_id id);
/* A request has to read the page, where a summary would have done. */
void dd_summary_missed(struct dd_meta *meta, struct dd_page_id id);

/* These return false, or -ENODATA, if there is no summary. */
bool dd_summary_extent(struct dd_meta *meta, dd_logical_t logical, struct dd_extent *extent);
bool dd_summary_expand(struct dd_meta *meta, struct dd_page *leaf);
int dd_summary_is_shared(struct dd_meta *meta, struct dd_page_id counts, dd_physical_t block);

#endif
