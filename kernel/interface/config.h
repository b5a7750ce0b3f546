/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The settings of a running volume. */
#ifndef DD_CONFIG_H
#define DD_CONFIG_H

#include <linux/mutex.h>

#include <dm-dedup/settings.h>

#include "control/state.h"

void dd_config_init(struct dd_config *config);

/* Returns NULL, or a constant sentence that says why this host cannot give the value. */
const char *dd_config_fault(struct dd_control *control, unsigned int setting, u64 value);

/* Applies the stored settings and, unless it is NULL, a new table line's. */
void dd_config_load(struct dd_control *control, const struct dd_layer *table);
/* These log why they fail. The last two need the state lock, and a volume that is running. */
int dd_config_set(struct dd_control *control, unsigned int setting, u64 value);
int dd_config_store(struct dd_control *control, unsigned int setting, u64 value);
int dd_config_unset(struct dd_control *control, unsigned int setting);

/* The value that was asked for, and by whom. */
enum dd_source dd_config_get(struct dd_control *control, unsigned int setting, u64 *value);
/* Adds the live changes to a table line's settings. */
void dd_config_overlay(struct dd_control *control, struct dd_layer *layer);

#endif
