/* SPDX-License-Identifier: GPL-2.0-or-later */
/* /sys/block/dm-N/dedup: a writable file for each setting, and a read-only one for each counter. */
#ifndef DD_SYSFS_H
#define DD_SYSFS_H

#include "control/state.h"

int dd_sysfs_add(struct dd_control *control);
void dd_sysfs_remove(struct dd_control *control);

#endif
