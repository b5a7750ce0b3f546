/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A thin device below that has no room for a write of metadata. Such a write has changed nothing, or
 * some of its sectors, as a power cut might. So its writer keeps its place in the commit's order and
 * tries again until the device has grown. Meanwhile the volume is full: writes and flushes wait or
 * fail as `when_full` says.
 */
#ifndef DD_STALL_H
#define DD_STALL_H

#include "meta/state.h"

/* See struct dd_listener. */
bool dd_stall(struct dd_meta *meta, bool first);
void dd_stall_end(struct dd_meta *meta);

/* While the volume is being suspended or resumed, a stall soon gives up, which ends writing. */
void dd_stall_limit(struct dd_base *base, bool limited);

#endif
