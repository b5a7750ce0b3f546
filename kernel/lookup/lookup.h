/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The life of the layer that knows where content is. */
#ifndef DD_LOOKUP_H
#define DD_LOOKUP_H

#include "lookup/state.h"

/* The layers below are set. Whatever part fails, destroying undoes the others. */
int dd_lookup_init(struct dd_lookup *lookup);
void dd_lookup_destroy(struct dd_lookup *lookup);

/* Once the metadata has been loaded. */
void dd_lookup_load(struct dd_lookup *lookup);
/* Starts or stops its reading in the background. */
void dd_lookup_run(struct dd_lookup *lookup, bool running);

#endif
