/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The start of a write: each block's entry and, for a write from above, its data and its counters. */
#ifndef DD_INTAKE_H
#define DD_INTAKE_H

#include "request/request.h"

/* Gives each draft its logical block and its entry. With @nowait it may give -EAGAIN. */
int dd_find_entries(struct dd_request *req, bool nowait);

/* The writes that come as bios; one without data writes zeros. */
extern const struct dd_write_ops dd_bio_ops;

#endif
