/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What it takes to share a block: a reference, and for any hint a comparison. */
#ifndef DD_PROOF_H
#define DD_PROOF_H

#include "request/request.h"

/* Links the draft to its candidate. Returns what dd_ref_link() does. */
int dd_draft_link(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft);
/* Gives back the reference that a draft holds, if any. */
int dd_draft_unreference(struct dd_io *io, struct dd_cursor *cursor, struct dd_draft *draft);
/* Compares the unproven drafts with their targets, and opens again those that differ. */
int dd_drafts_prove(struct dd_request *req, struct dd_cursor *cursor);
/*
 * Where that would have to wait, a short write can read its targets without a thread. If the first
 * returns true, the second does so. @done calls the third, which never sleeps, and then has the
 * write proved again.
 */
bool dd_proof_prepare(struct dd_request *req);
void dd_proof_read(struct dd_request *req, void (*done)(struct dd_batch *batch));
void dd_proof_judge(struct dd_request *req);

#endif
