/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The division of `memory`, and iCache's boundaries within it. */
#ifndef DD_BUDGET_H
#define DD_BUDGET_H

#include <linux/mutex.h>
#include <linux/workqueue.h>

#include <dm-dedup/policy.h>

#include "lookup/state.h"

int dd_budget_init(struct dd_budget *budget);
void dd_budget_destroy(struct dd_lookup *lookup);

/* The caller serialises these calls. Changes nothing if it fails, and else wants a division. */
int dd_budget_resize(struct dd_lookup *lookup, u64 total);
/* After a change of the settings, and when a recount begins or ends. */
void dd_budget_divide(struct dd_lookup *lookup);

/* These four never wait. The summaries could use more memory. */
void dd_budget_lend(struct dd_lookup *lookup);
/* Writes could have so many blocks in flight. They borrow the memory until they no longer do. */
void dd_budget_deepen(struct dd_lookup *lookup, unsigned int blocks);
/* A short request has to read its leaf. */
void dd_budget_missed(struct dd_lookup *lookup);
/* For each read and write. */
void dd_icache_tick(struct dd_lookup *lookup);

#endif
