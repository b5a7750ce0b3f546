/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Finds the blocks of a write that are stored already or repeat within it, and shares some. */
#ifndef DD_DEDUPE_H
#define DD_DEDUPE_H

#include "request/request.h"

/*
 * Links the duplicates, among the open drafts, that the policy wants shared. Gives -EINPROGRESS if
 * the write must follow a claim first. Both do nothing for a task, which has chosen for itself.
 */
int dd_choose_duplicates(struct dd_request *req, struct dd_cursor *cursor);
/* Then opens again those that a comparison does not bear out. */
int dd_prove_duplicates(struct dd_request *req, struct dd_cursor *cursor);

#endif
