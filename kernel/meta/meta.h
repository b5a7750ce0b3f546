/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The life of the layer that keeps the metadata. */
#ifndef DD_META_H
#define DD_META_H

#include "meta/state.h"

/* The base, the listener and the header are set. Whatever part fails, destroying undoes the others. */
int dd_meta_init(struct dd_meta *meta);
void dd_meta_destroy(struct dd_meta *meta);

/* Takes up the volume that the header describes. Fails if the map's root cannot be read. */
int dd_meta_load(struct dd_meta *meta);

#endif
