/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The values behind the table of counters. */
#ifndef DD_STATS_H
#define DD_STATS_H

#include "control/state.h"

/* Safe at any moment, and needs no I/O. May sleep. */
void dd_stat_print(struct dd_control *control, enum dd_counter counter, char text[DD_VALUE_SIZE]);

#endif
