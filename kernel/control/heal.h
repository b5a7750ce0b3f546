/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Has spoiled counts rebuilt while the volume is in use. A recount needs its groups to have gained no
 * reference since they became suspect, and none of their counts to be cached. So writes wait while all is
 * brought to rest, as for a suspend, and the groups are then treated as if a crash had left them open.
 */
#ifndef DD_HEAL_H
#define DD_HEAL_H

#include "control/state.h"

void dd_healing_init(struct dd_control *control);
/* Starts that, if any counts are spoiled. Never waits. */
void dd_heal(struct dd_control *control);

#endif
