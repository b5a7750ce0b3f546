/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Finds the blocks of a write that are stored already or repeat within it, and shares some. */
#ifndef DD_DEDUPE_H
#define DD_DEDUPE_H

#include "io/request.h"

/*
 * Settles the duplicates, among the open drafts, that the policy wants shared. A write that follows
 * claims gets -EINPROGRESS, with the key in its follower, if it must follow one.
 */
int dd_deduplicate(struct dd_request *req, struct dd_cursor *cursor);

#endif
