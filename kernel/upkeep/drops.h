/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The last step of a commit, which nobody has to wait for: giving up the old references. */
#ifndef DD_DROPS_H
#define DD_DROPS_H

#include "upkeep/state.h"

/* With the upkeep's lock. A volume that cannot be written forgets them instead. */
void dd_drops_apply(struct dd_upkeep *upkeep);

#endif
