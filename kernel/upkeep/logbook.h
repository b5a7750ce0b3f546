/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Keeps the incidents on the volume, and announces them. Their page has a fixed place and nothing
 * depends on it, so it is written even when the volume is full or has turned read-only.
 */
#ifndef DD_LOGBOOK_H
#define DD_LOGBOOK_H

#include "upkeep/state.h"

/* Destroy it after a failure too. */
int dd_logbook_init(struct dd_upkeep *upkeep);
void dd_logbook_destroy(struct dd_upkeep *upkeep);

/* Before anything else is read. */
void dd_logbook_load(struct dd_upkeep *upkeep);
/* With the commit lock held, before the superblock is written: gives a volume its page. */
void dd_logbook_provide(struct dd_upkeep *upkeep);

/* Only between these two does it write. Closing saves what is left. */
void dd_logbook_open(struct dd_upkeep *upkeep);
void dd_logbook_close(struct dd_upkeep *upkeep);

/* Between them, too. Returns once the record is durably empty, or an error. */
int dd_logbook_clear(struct dd_upkeep *upkeep);

#endif
